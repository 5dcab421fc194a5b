//! Every suite of the benchmark. Its counts are checked, and never its times.

use std::fs;
use std::path::Path;
use std::time::Duration;

use crate::harness::{Process, Sandbox};

/// With every outside program installed, the carrier takes most of an hour.
const DEADLINE: Duration = Duration::from_secs(2 * 3600);

#[test]
fn the_quick_benchmark_runs_every_suite() {
    let sandbox = Sandbox::new();
    // The figures took long to get, so they outlast the sandbox.
    let out = Path::new(env!("CARGO_TARGET_TMPDIR")).join("bench");
    let mut bench = sandbox.cxlpod("bench --quick --out");
    let run = Process::start_within(bench.arg(&out), DEADLINE).finish();
    run.assert_fails(0, &["micro", "apps", "boot", "memory", "directory"]);
    let results = fs::read(out.join("results.json")).unwrap();
    let results: serde_json::Value = serde_json::from_slice(&results).unwrap();
    let store_reads = |suite: &str, system: &str| {
        let mut rows = results["rows"].as_array().unwrap().iter();
        let wanted = [
            ("suite", suite),
            ("system", system),
            ("metric", "store reads"),
        ];
        let row = rows.find(|row| wanted.iter().all(|(field, value)| row[field] == *value));
        row.unwrap()["values"][0].as_f64().unwrap()
    };
    let reads = ["micro", "memory"]
        .map(|suite| ["strong", "per-node"].map(|system| store_reads(suite, system)));
    assert_eq!(reads, [[0.0, 64.0], [256.0, 1024.0]]);
    assert!(
        results["store_model"]
            .as_str()
            .unwrap()
            .contains("an access and")
    );

    let requests = |case: &str| {
        let mut rows = results["rows"].as_array().unwrap().iter();
        let row = rows.find(|row| row["case"] == case && row["unit"] == "a read");
        row.unwrap()["values"][0].as_f64().unwrap()
    };
    let [cold, peers] =
        ["CM", "CM-R"].map(|it| requests(&format!("libaio read, random 4 KiB, {it}")));
    assert!(cold >= 0.9 && peers < 0.1, "{cold} and {peers}");
    assert_eq!(
        run.text()
            .matches("with no polling, against per-node")
            .count(),
        5
    );
    for app in ["RocksDB", "nginx", "dbench", "llama.cpp", "FAISS"] {
        let mut rows = results["rows"].as_array().unwrap().iter();
        let has_run = rows.any(|row| row["case"] == format!("{app}, 4 nodes"));
        let is_skipped = results["skipped"].to_string().contains(app);
        assert!(has_run != is_skipped, "{app}");
    }
    sandbox.assert_nothing_is_left();
}

#[test]
fn the_cxl_suite_compares_both_memories_with_ram() {
    let sandbox = Sandbox::new();
    let run = Process::start(&mut sandbox.cxlpod("bench cxl --quick --systems strong")).finish();
    run.assert_fails(0, &[]);
    assert_eq!(
        run.text().matches(", against local RAM").count(),
        4,
        "{run:?}"
    );
}
