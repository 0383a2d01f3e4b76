//! `windrow demo`, the first thing that a new user runs.

use std::process::{Command, Stdio};

fn demo(files: &[&std::path::Path]) -> String {
    let scratch = tempfile::tempdir().unwrap();
    let mut command = Command::new(env!("CARGO_BIN_EXE_windrow"));
    let output = command.arg("demo").args(files).env("TMPDIR", scratch.path()).stdin(Stdio::null()).output().unwrap();
    assert!(output.status.success() && output.stderr.is_empty(), "{}", String::from_utf8_lossy(&output.stderr));
    assert_eq!(std::fs::read_dir(&scratch).unwrap().count(), 0, "the demo left files behind");
    String::from_utf8(output.stdout).unwrap()
}

#[test]
fn it_loads_and_queries_sample_rows() {
    let shown = demo(&[]);
    assert!(
        shown.contains("Imported 500,000 rows") && shown.contains(" 123456 | ") && shown.contains("(5 rows, "),
        "{shown}"
    );
}

#[test]
fn it_loads_and_queries_the_files_that_it_is_given() {
    let dir = tempfile::tempdir().unwrap();
    let file = dir.path().join("My Order.csv");
    std::fs::write(&file, "Select,Größe\nhay,1\nhay,2\n").unwrap();
    let shown = demo(&[&file]);
    assert!(shown.contains("my_order (select_ text, größe bigint)") && shown.contains(" hay     |     2"), "{shown}");
}
