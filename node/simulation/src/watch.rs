//! Trouble that a node would get over without any client hearing of it, and the log.

use std::cell::{Cell, RefCell};
use std::fmt::Debug;
use std::sync::Arc;

use tracing::field::Field;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::prelude::*;
use windrow_cluster::repair::FOUND_DAMAGED;

use crate::disk::{Mishap, STOPPED};
use crate::health;
use crate::sweep::sql;
use crate::world::{self, World, now, whose_turn};

thread_local! {
    static HAS_PANICKED: Cell<bool> = const { Cell::new(false) };
    static DAMAGE: RefCell<Option<String>> = const { RefCell::new(None) };
}

pub fn has_panicked() -> bool {
    HAS_PANICKED.get()
}

/// Some that a node has set out to repair.
pub fn damage() -> Option<String> {
    DAMAGE.take()
}

struct DamageReports;

impl<S: tracing::Subscriber> tracing_subscriber::Layer<S> for DamageReports {
    fn on_event(&self, event: &tracing::Event<'_>, _: tracing_subscriber::layer::Context<'_, S>) {
        event.record(&mut |_: &Field, value: &dyn Debug| {
            let text = format!("{value:?}");
            if text.contains(FOUND_DAMAGED) && !text.contains(STOPPED) {
                DAMAGE.set(Some(text));
            }
        });
    }
}

/// It logs if `SIMULATION_LOG` names a level.
pub fn begin() {
    static BEGUN: std::sync::Once = std::sync::Once::new();
    BEGUN.call_once(|| {
        let report = std::panic::take_hook();
        std::panic::set_hook(Box::new(move |panic| {
            HAS_PANICKED.set(true);
            report(panic);
        }));
        let stamp: fn(&mut Writer<'_>) -> std::fmt::Result = |out| write!(out, "{:7} ms {}", now(), whose_turn());
        let lines = tracing_subscriber::fmt::layer().with_timer(stamp).with_target(false).with_ansi(false);
        let level = std::env::var("SIMULATION_LOG").ok().map(|level| level.parse::<tracing::Level>().unwrap());
        let lines = lines
            .with_writer(std::io::stderr)
            .with_filter(Targets::new().with_target("windrow", level).with_target("simulation", level));
        let reports = DamageReports.with_filter(Targets::new().with_target("windrow", tracing::Level::WARN));
        tracing_subscriber::registry().with(lines).with(reports).init();
    });
}

#[test]
fn a_repair_that_no_fault_explains_fails_the_story() {
    const CUT_SHORT: u8 = 1;
    let story = async |world: Arc<World>| {
        (0..3).for_each(|_| drop(world.add_machine()));
        health::recovery(&world).await?;
        sql(&world, "CREATE TABLE t (id BIGINT PRIMARY KEY) WITH (shards = 1)".into()).await?;
        sql(&world, "INSERT INTO t SELECT * FROM generate_series(1, 500)".into()).await?;
        health::recovery(&world).await?;

        let machine = world.machine(0);
        machine.end(Mishap::Kill);
        {
            let mut disk = machine.disk.0.lock();
            for file in disk.files().iter().filter(|file| file.starts_with(machine.config.data_dir.join("shards"))) {
                disk.damage(file, CUT_SHORT);
            }
        }
        health::recovery(&world).await
    };
    let failure = world::run(1, story).unwrap_err().to_string();
    assert!(failure.starts_with("no fault explains this"), "{failure}");
}
