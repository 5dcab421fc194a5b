//! `demo`, `bench` and `doctor`. Their counts are checked, and never their times.

use std::fs;

use crate::harness::{Process, Sandbox};

#[test]
fn the_demo_shows_four_copies_against_one() {
    let sandbox = Sandbox::new();
    let run = Process::start(&mut sandbox.cxlpod("demo")).finish();
    let progress = ["per-node", "strong"]
        .map(|cache| format!("cxlpod: booting 4 nodes with --cache {cache}\n"));
    run.assert_ends(0, &progress.concat());
    let row = |label| -> Vec<f64> {
        let line = run.text().lines().find_map(|line| line.strip_prefix(label));
        let words = line.unwrap().split_whitespace();
        words
            .filter_map(|word| word.parse().ok())
            .map(f64::round)
            .collect()
    };
    assert_eq!(row("Copies held in memory"), [4.0, 1.0]);
    assert_eq!(row("Read from the store"), [512.0, 128.0]);
    sandbox.assert_nothing_is_left();
}

#[test]
fn the_bench_writes_its_results_and_its_report() {
    let sandbox = Sandbox::new();
    let run = Process::start(&mut sandbox.cxlpod("bench micro --out out")).finish();
    run.assert_fails(0, &["pod 4 of 4"]);
    let results = fs::read(sandbox.path("work/out/results.json")).unwrap();
    let results: serde_json::Value = serde_json::from_slice(&results).unwrap();
    let accel = if run.booted_carrier { "carrier" } else { "kvm" };
    assert_eq!(results["machine"]["accel"], accel);
    for (system, mebibytes) in [("strong", 0.0), ("per-node", 64.0)] {
        let mut rows = results["rows"].as_array().unwrap().iter();
        let row = rows.find(|row| row["system"] == system && row["metric"] == "store reads");
        assert_eq!(
            row.unwrap()["values"],
            serde_json::json!(vec![mebibytes; 8])
        );
    }
    let report = fs::read_to_string(sandbox.path("work/out/report.html")).unwrap();
    assert!(report.contains("× the time of a local hit") && report.contains("× the bandwidth"));
}

#[test]
fn the_doctor_is_content_with_a_machine_that_runs_pods() {
    let sandbox = Sandbox::new();
    let run = Process::start(&mut sandbox.cxlpod("doctor")).finish();
    run.assert_clean();
    assert!(run.text().contains("virtualisation"), "{run:?}");
}
