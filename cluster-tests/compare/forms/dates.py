"""Functions of dates, times and intervals."""

FORMS = {
    "bool": """isfinite({date}); isfinite({timestamp}); isfinite({timestamptz}); isfinite({interval})
        ({date}, {date}) OVERLAPS ({date}, {date}); ({timestamp}, {#interval}) OVERLAPS ({timestamp}, {timestamp})
        ({time}, {time}) OVERLAPS ({time}, {time})""",
    "int4": "{!date} - {!date}",
    "numeric": """extract({#date_field} FROM {date}); extract({#field} FROM {timestamptz}); extract(julian FROM {date})
        extract({#field} FROM {timestamp}); extract({#zone_field} FROM {timestamptz})
        extract({#clock_field} FROM {time}); extract({#interval_field} FROM {interval})""",
    "float8": """date_part('{#date_field}', {date}); date_part('{#field}', {!timestamp})
        date_part('{#field}', {!timestamptz}); date_part('hours', {interval}); date_part('minute', {time})""",
    "text": """{date}::text; {timestamp}::text; {timestamptz}::text; {time}::text; {interval}::text
        to_char({timestamp}, {#date_template}); to_char({timestamptz}, {#date_template})
        to_char({date}, {#date_template}); to_char({interval}, 'YYYY MM DD HH24:MI:SS'); to_char({time}, 'HH12:MI:SS')""",
    "date": """{date} {#sign} {#n}; {!int4} + {date}; {timestamp}::date; {timestamptz}::date; date({timestamp})
        make_date(2000 + {!int4}, {#few}, 28); make_date(-{#n}, 3, 15); {date}::text::date
        to_date(to_char({!date}, 'DD Mon YYYY'), 'DD Mon YYYY'); to_date(to_char({!date}, 'IYYY-IW-ID'), 'IYYY-IW-ID')
        to_date(to_char({!date}, 'YYYYDDD'), 'YYYYDDD')""",
    "timestamp": """{timestamp} {#sign} {#interval}; {timestamp} {#sign} {!interval}; {date} {#sign} {!interval}
        {#interval} + {date}; {date} + {time}; date_trunc({#unit}, {timestamp}); {date}::timestamp
        {timestamptz}::timestamp; {timestamptz} AT TIME ZONE {#zone}; timezone({#zone}, {timestamptz})
        {timestamptz} AT TIME ZONE INTERVAL '-03:30'; {timestamp}::timestamp({#precision}); {timestamp}::text::timestamp
        date_bin({#stride}, {!timestamp}, '2001-01-01 00:05'); make_timestamp(2000 + {!int4}, {#few}, 1, 2, 3, 4.5)""",
    "timestamptz": """{timestamptz} {#sign} {#interval}; {timestamptz} {#sign} {!interval}; {timestamp}::timestamptz
        date_trunc({#unit}, {timestamptz}); date_trunc({#unit}, {date}); {date}::timestamptz
        date_trunc({#unit}, {!timestamptz}, 'America/New_York'); {timestamp} AT TIME ZONE {#zone}; to_timestamp({int4})
        to_timestamp({!float8}); {timestamptz}::timestamptz({#precision}); {timestamptz}::text::timestamptz
        date_bin({#stride}, {!timestamptz}, '2001-01-01'); make_timestamptz(2024, 3, 10, abs({int4} % 24), 30, 0)
        make_timestamptz(2000 + {!int4}, 7, 1, 0, 0, 0, 'Europe/London'); {timestamp} AT TIME ZONE {#zone} + {#interval}
        to_timestamp(to_char({!timestamp}, 'YYYY/MM/DD HH12:MI:SS.MS PM'), 'YYYY/MM/DD HH12:MI:SS.MS PM')""",
    "time": """{time} {#sign} {interval}; {timestamp}::time; {timestamptz}::time; {time}::time({#precision})
        make_time(abs({int4} % 24), {#few}, {#decimal}); {interval}::time""",
    "interval": """{interval} {#sign} {interval}; -{interval}; {@interval} * {#n}; {#decimal} * {@interval}
        {interval} / {#n}; {interval} / {#decimal}; {!int4} * {#interval}; {!timestamp} - {!timestamp}; {time} - {time}
        {!timestamptz} - {!timestamptz}; {!date} - {!timestamp}; age({!timestamp}, {!timestamp}); {time}::interval
        age({!timestamptz}, {!timestamptz}); justify_days({interval}); justify_hours({interval})
        justify_interval({interval}); date_trunc({#interval_unit}, {interval}); {interval}::text::interval
        make_interval({int4} % 9, 2, 0, {#n}); make_interval(days => {!int4}, secs => {#decimal})
        ({!int4} || ' hours')::interval; {interval}::interval({#precision}); CAST({interval} AS INTERVAL DAY TO MINUTE)""",
}
