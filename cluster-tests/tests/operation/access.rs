//! Every port, with every way of not being let in.

use std::io::{Read, Write};
use std::process::Command;

use tonic::Code;
use windrow_cluster_tests::postgres::{connect_as, texts};
use windrow_cluster_tests::{Finished, NodeProcess, assert_mentions, eventually, has, skip, windrow};
use windrow_codec::frame::{Request, Rows};
use windrow_proto::{Client, Connection, LoadMode, Options, admin};

use crate::{KEY, PASSWORD, add_user, answer, client, get, guarded, options};

/// The SQLSTATE that a statement gets through frames, or `ok`.
async fn by_frames(node: &NodeProcess, options: Options, sql: &str) -> String {
    let ran = async { Client::connect_with(&node.frames, options).await?.query(sql, &[]).await };
    ran.await.map_or_else(|error| error.sqlstate().map_or(error.to_string(), String::from), |_| "ok".into())
}

async fn by_postgres(node: &NodeProcess, login: &str, sql: &str) -> String {
    let ran = async { texts(&connect_as(login, &node.postgres).await?, sql).await };
    let state = |error: anyhow::Error| Some(error.downcast_ref::<tokio_postgres::Error>()?.code()?.code().to_owned());
    ran.await.map_or_else(|error| state(error).unwrap_or("no log-in".into()), |_| "ok".into())
}

/// What a call that reads gets, and one that needs an admin.
async fn by_grpc(node: &NodeProcess, options: Options) -> [Code; 2] {
    let Ok(mut client) = admin::connect(&node.grpc, &options).await else { return [Code::Unavailable; 2] };
    let read = client.status(admin::StatusRequest {}).await.map(drop);
    let run = client.backup(futures::stream::empty()).await.map(drop);
    [read, run].map(|result| result.err().map_or(Code::Ok, |status| status.code()))
}

#[tokio::test]
async fn each_door_takes_only_the_right_password_and_role() {
    let cluster = guarded(2, &["--log-level", "debug", "--slow-query", "0ms"], &[]);
    let (first, node) = (&cluster.nodes[0], &cluster.nodes[1]);
    assert_eq!(
        answer(&mut client(first).await, "CREATE TABLE t (a INT PRIMARY KEY) WITH (shards = 1)").await,
        ["CREATE TABLE"]
    );
    [("reader", "read"), ("writer", "write"), ("boss", "admin")]
        .into_iter()
        .for_each(|(name, role)| add_user(first, name, role));

    let (read, write, denied) = ("SELECT * FROM t", "DELETE FROM t", Code::PermissionDenied);
    for (user, password, frames, postgres, grpc, http) in [
        ("windrow", None, ["28000"; 2], ["no log-in"; 2], [Code::Unauthenticated; 2], "401"),
        ("windrow", Some("guess"), ["28P01"; 2], ["28P01"; 2], [Code::Unauthenticated; 2], "401"),
        ("nobody", Some(PASSWORD), ["28P01"; 2], ["28P01"; 2], [Code::Unauthenticated; 2], "401"),
        ("reader", Some("redaer"), ["ok", "42501"], ["ok", "42501"], [Code::Ok, denied], "200"),
        ("writer", Some("retirw"), ["ok"; 2], ["ok"; 2], [Code::Ok, denied], "200"),
        ("boss", Some("ssob"), ["ok"; 2], ["ok"; 2], [Code::Ok; 2], "200"),
        ("windrow", Some(PASSWORD), ["ok"; 2], ["ok"; 2], [Code::Ok; 2], "200"),
    ] {
        let (options, login) = (options(user, password), password.map_or(user.into(), |it| format!("{user}:{it}")));
        for (place, sql) in [read, write].into_iter().enumerate() {
            assert_eq!(by_frames(node, options.clone(), sql).await, frames[place], "{login}");
            assert_eq!(by_postgres(node, &login, sql).await, postgres[place], "{login}");
        }
        assert_eq!(by_grpc(node, options).await, grpc, "{login}");
        for path in ["/metrics", "/status.json"] {
            assert_eq!(&get(node, path, password.map(|it| (user, it)))[9..12], http, "{login}");
        }
    }
    assert!(get(node, "/readyz", None).starts_with("HTTP/1.1 200") && get(node, "/", None).starts_with("HTTP/1.1 401"));

    let reader = options("reader", Some("redaer"));
    let mut open = Client::connect_with(&node.frames, reader.clone()).await.unwrap();
    let others = [
        "INSERT INTO t VALUES (1)",
        "DROP TABLE t",
        "TRUNCATE t",
        "CREATE TABLE u AS SELECT 1",
        "BEGIN; SELECT * FROM t FOR UPDATE",
    ];
    for sql in others {
        assert_eq!(by_frames(node, reader.clone(), sql).await, "42501", "{sql}");
    }
    assert_eq!(by_postgres(node, "reader:redaer", "COPY t FROM STDIN").await, "42501");
    assert_eq!(open.load("t", &[], LoadMode::Insert, None).await.unwrap_err().sqlstate(), Some("42501"));
    let bulk = Request::BulkJson { table: "new".into(), rows: Rows::default() };
    assert_eq!(
        Connection::open_with(&node.frames, &reader).await.unwrap().call(&bulk).await.unwrap_err().sqlstate(),
        Some("42501")
    );

    assert_eq!(answer(&mut open, "SELECT current_user").await, ["reader"]);
    node.run("admin", &["user", "role", "reader", "write"]).unwrap().success().unwrap();
    assert_eq!(answer(&mut open, "INSERT INTO t VALUES (1)").await, ["1"]);
    let mut late = Client::connect_with(&node.frames, reader.clone()).await.unwrap();
    assert_eq!(answer(&mut late, "BEGIN; INSERT INTO t VALUES (2)").await, ["1"]);
    let fields = open.query("SELECT * FROM t", &[]).await.unwrap().fields;
    let mut loader = Client::connect_with(&node.frames, reader.clone()).await.unwrap();
    let load = loader.load("t", &fields, LoadMode::Insert, None).await.unwrap();
    node.run("admin", &["user", "remove", "reader"]).unwrap().success().unwrap();
    assert_mentions(&answer(&mut late, "COMMIT").await[0], &["28000"]);
    assert_eq!(load.commit().await.unwrap_err().sqlstate(), Some("28000"));
    assert_eq!(answer(&mut client(node).await, "SELECT a FROM t").await, ["1"]);
    assert_mentions(&answer(&mut open, "SELECT * FROM t WHERE a = 1").await[0], &["28000", "removed"]);

    answer(&mut client(node).await, "CREATE ROLE x PASSWORD 'typed-in-sql'").await;
    for node in &cluster.nodes {
        let stored = std::fs::read(node.data_dir().join("meta.db")).unwrap();
        let all = node.whole_log() + &String::from_utf8_lossy(&stored);
        assert!([PASSWORD, KEY, "guess", "retirw", "typed-in-sql"].iter().all(|secret| !all.contains(secret)));
    }
    assert_mentions(&node.log(), &["refused a wrong password", "a slow query"]);
}

#[tokio::test]
async fn a_node_with_users_stays_shut_when_it_is_started_without_its_password() {
    let mut cluster = guarded(1, &[], &[]);
    let node = &mut cluster.nodes[0];
    add_user(node, "reader", "read");
    node.environment.clear();
    node.restart().unwrap();
    assert_eq!(by_frames(node, Options::default(), "SELECT 1").await, "28000");
    assert_eq!(by_frames(node, options("reader", Some("redaer")), "SELECT 1").await, "ok");

    let dir = tempfile::tempdir().unwrap();
    let log = dir.path().join("log");
    let mut joiner = windrow();
    joiner.args(["serve", "--port=0", "--grpc-port=0", "--pg-port=0", "--http-port=0", "--join", &node.grpc]);
    let mut joiner = joiner.current_dir(&dir).stderr(std::fs::File::create(&log).unwrap()).spawn().unwrap();
    let said = || std::fs::read_to_string(&log).unwrap();
    let refused = eventually(|| said().contains("has users").then_some(()).ok_or_else(|| anyhow::anyhow!(said())));
    joiner.kill().and_then(|()| joiner.wait()).unwrap();
    refused.unwrap();
}

#[tokio::test]
async fn guesses_that_were_begun_together_take_turns() {
    let cluster = guarded(1, &[], &[]);
    let guesses = (0..100).map(|_| by_postgres(&cluster.nodes[0], "windrow:guess", "SELECT 1"));
    assert!(futures::future::join_all(guesses).await.iter().any(|state| state == "28000"));
}

#[tokio::test]
async fn nothing_is_set_aside_for_what_a_stranger_announces_to_grpc() {
    let cluster = guarded(1, &[], &[]);
    let node = &cluster.nodes[0];
    let frame = |kind: u8, flags: u8, stream: u32, body: &[u8]| {
        [&(body.len() as u32).to_be_bytes()[1..], &[kind, flags], &stream.to_be_bytes(), body].concat()
    };
    let mut bytes = [&b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"[..], &frame(4, 0, 0, &[])].concat();
    let paths = ["/windrow.v1.Admin/Status", "/grpc.health.v1.Health/Check"];
    for (stream, path) in (1..).step_by(2).zip(paths.iter().cycle().take(60)) {
        // HPACK's POST and http, and then the path as it is.
        bytes.extend(frame(1, 4, stream, &[&[0x83, 0x86, 4, path.len() as u8], path.as_bytes()].concat()));
        bytes.extend(frame(0, 0, stream, &[0, 0, 0x3F, 0, 0]));
    }
    let mut socket = std::net::TcpStream::connect(&node.grpc).unwrap();
    socket.write_all(&bytes).unwrap();
    // Each call is answered, where it would otherwise wait for its message until the connection is closed.
    let mut answered = 0;
    while answered < 60 {
        let mut head = [0; 9];
        socket.read_exact(&mut head).unwrap();
        socket.read_exact(&mut vec![0; u32::from_be_bytes([0, head[0], head[1], head[2]]) as usize]).unwrap();
        answered += usize::from(head[3] == 1);
    }
}

#[test]
fn a_node_joins_only_with_the_cluster_key_and_listens_widely_only_with_both_secrets() {
    let mut cluster = guarded(1, &[], &[]);
    let stranger = cluster.add(&[0]).unwrap();
    stranger.environment.clear();
    assert_mentions(&stranger.restart().unwrap_err().to_string(), &["WINDROW_CLUSTER_KEY"]);
    stranger.environment.push(("WINDROW_CLUSTER_KEY".into(), "another".into()));
    stranger.spawn().unwrap();
    eventually(|| stranger.log().contains("another cluster key").then_some(()).ok_or(anyhow::anyhow!("no word yet")))
        .unwrap();
    stranger.kill();
    assert_eq!(cluster.admin_json(&["nodes"]).unwrap().as_array().unwrap().len(), 1);

    let dir = tempfile::tempdir().unwrap();
    let refusal = Finished::of(
        windrow().current_dir(&dir).env("WINDROW_PASSWORD", PASSWORD).args(["serve", "--host", "0.0.0.0"]),
    );
    assert_mentions(&refusal.unwrap().failure().unwrap(), &["WINDROW_CLUSTER_KEY", "--insecure"]);
}

#[test]
fn a_stranger_gets_little_memory_and_little_time() {
    let cluster = guarded(1, &[], &[]);
    let node = &cluster.nodes[0];
    let open = |address: &String| {
        let socket = std::net::TcpStream::connect(address).unwrap();
        socket.set_read_timeout(Some(std::time::Duration::from_secs(60))).unwrap();
        socket
    };
    let mut silent = [&node.frames, &node.postgres, &node.grpc, &node.http, &node.grpc].map(open);
    silent[4].write_all(b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0").unwrap();

    let (mut large, mut refusal) = (open(&node.frames), Vec::new());
    large.write_all(&[&(60u32 << 20).to_le_bytes()[..], &[0x20; 8192]].concat()).unwrap();
    large.read_to_end(&mut refusal).unwrap();
    assert_mentions(&String::from_utf8_lossy(&refusal), &["28000"]);
    for mut socket in silent {
        let ended = socket.read_to_end(&mut Vec::new());
        assert!(ended.is_ok() || ended.is_err_and(|error| error.kind() == std::io::ErrorKind::ConnectionReset));
    }
}

#[tokio::test]
async fn with_tls_each_door_takes_nothing_else_and_clients_refuse_a_wrong_certificate() {
    let dir = tempfile::tempdir().unwrap();
    let path = |name: &str| dir.path().join(name).display().to_string();
    for (name, hosts) in [("own", "127.0.0.2"), ("other", "127.0.0.2,127.0.0.3")] {
        Finished::of(windrow().args(["certs", &path(name), hosts])).unwrap().success().unwrap();
    }
    let (ca, wrong_ca) = (path("own/ca.pem"), path("other/ca.pem"));
    let mut cluster = guarded(
        2,
        &["--tls-cert", &path("own/node.pem"), "--tls-key", &path("own/node.key")],
        &[("WINDROW_TLS_CA", &ca)],
    );
    let node = &cluster.nodes[1];
    let trusting = |ca: Option<&String>| {
        let mut options = options("windrow", Some(PASSWORD));
        options.tls_ca = ca.map(Into::into);
        options
    };
    let spread = "CREATE TABLE t AS SELECT i, repeat('x', 99) FROM generate_series(1, 9000) i; SELECT * FROM t";
    assert_eq!(by_frames(node, trusting(Some(&ca)), spread).await, "ok");
    assert_mentions(&by_frames(node, trusting(Some(&wrong_ca)), "SELECT 1").await, &["certificate"]);
    assert_eq!(by_frames(node, trusting(None), "SELECT 1").await, "28000");
    assert_eq!(by_grpc(node, trusting(Some(&ca))).await, [Code::Ok; 2]);
    assert_eq!(by_grpc(node, trusting(Some(&wrong_ca))).await, [Code::Unavailable; 2]);
    assert!(!by_grpc(node, trusting(None)).await.contains(&Code::Ok));
    assert_eq!(by_postgres(node, &format!("windrow:{PASSWORD}"), "SELECT 1").await, "28000");
    assert!(!get(node, "/livez", None).contains("200"));

    if has("psql", &["--version"]) && has("python3", &["--version"]) {
        let script = "import ssl, sys, http.client as h
c = h.HTTPSConnection(sys.argv[1], context=ssl.create_default_context(cafile=sys.argv[2]))
c.request('GET', '/livez'); print(c.getresponse().status)";
        let https = |ca: &str| Finished::of(Command::new("python3").args(["-c", script, &node.http, ca])).unwrap();
        let url = |ca: &str| {
            format!("postgresql://windrow:{PASSWORD}@{}/windrow?sslmode=verify-full&sslrootcert={ca}", node.postgres)
        };
        let psql =
            |ca: &str| Finished::of(Command::new("psql").args([&url(ca), "-XAtc", "SELECT count(*) FROM t"])).unwrap();
        assert_eq!([https(&ca).stdout, psql(&ca).stdout], ["200\n", "9000\n"]);
        [https(&wrong_ca), psql(&wrong_ca)]
            .iter()
            .for_each(|refused| assert_mentions(&refused.stderr, &["certificate verify failed"]));
    } else {
        skip("TLS with other programs", "psql and python3");
    }

    // The certificate is not for the third address.
    let unlisted = cluster.add(&[]).unwrap();
    unlisted.restart().unwrap();
    assert_mentions(&by_frames(unlisted, trusting(Some(&ca)), "SELECT 1").await, &["not valid for name"]);
    let foreign = cluster.add(&[0]).unwrap();
    foreign.flags.push(format!("--tls-ca={wrong_ca}"));
    foreign.spawn().unwrap();
    eventually(|| {
        foreign.log().contains("invalid peer certificate").then_some(()).ok_or(anyhow::anyhow!("no word yet"))
    })
    .unwrap();
}
