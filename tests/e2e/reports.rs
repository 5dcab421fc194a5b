//! `demo`, `bench` and `doctor --run`. Their counts are checked, and never their times.

use std::fs;

use serde_json::Value;

use crate::harness::{MIB, Need, Process, Sandbox};

/// What the first release wrote for the command in the test of the bench, with one of its rows.
const RESULTS_1: &str = include_str!("results-1.json");

#[test]
#[ignore = "the stock host runs it"]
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
fn the_bench_compares_the_users_command_and_names_what_it_skips() {
    let sandbox = Sandbox::new();
    sandbox.probe(&format!("pattern write file {} 1", 4 * MIB));
    let mut bench = sandbox.cxlpod(
        "bench --nodes 2 --store ../store --store-latency 100us --repeats 1 --out out \
         --systems strong,per-node,qemu -- cksum /dpc/file",
    );
    let run = Process::start(&mut bench).finish();
    run.assert_fails(0, &["2 of 2"]);
    assert!(run.text().contains("\nSkipped qemu"), "{run:?}");

    let results = fs::read(sandbox.path("work/out/results.json")).unwrap();
    let results: serde_json::Value = serde_json::from_slice(&results).unwrap();
    let accel = if run.booted_carrier { "carrier" } else { "kvm" };
    assert_eq!(results["machine"]["accel"], accel);
    assert_eq!(results["huge_pages"].as_array().unwrap().len(), 1);
    assert_has_the_fields(&results, &serde_json::from_str(RESULTS_1).unwrap());
    assert_eq!(results["store_model"], "100µs an access");
    let rows = results["rows"].as_array().unwrap().iter();
    let reads: Vec<_> = rows
        .filter(|row| row["metric"] == "store reads")
        .cloned()
        .collect();
    let expected = [("strong", 4.0), ("per-node", 8.0)].map(|(system, mebibytes)| {
        serde_json::json!({
            "suite": "own", "case": "cksum /dpc/file", "system": system, "metric": "store reads",
            "unit": "MiB", "values": [mebibytes], "modelled": true,
        })
    });
    assert_eq!(reads, expected);
    let report = fs::read_to_string(sandbox.path("work/out/report.html")).unwrap();
    assert!(report.contains("<svg") && report.contains("× as fast"));
    sandbox.assert_nothing_is_left();
}

/// A program that reads the `old` results finds all that it looks for in the `new`.
fn assert_has_the_fields(new: &Value, old: &Value) {
    assert_eq!(
        std::mem::discriminant(new),
        std::mem::discriminant(old),
        "{old} is now {new}"
    );
    match old {
        Value::Object(old) => {
            (old.iter()).for_each(|(name, old)| assert_has_the_fields(&new[name], old))
        }
        Value::Array(old) => assert_has_the_fields(&new[0], &old[0]),
        _ => {}
    }
}

#[test]
#[ignore = "the stock host runs it"]
fn the_doctor_finds_every_feature_working() {
    if Need::Userfaultfd.is_lacking() {
        return;
    }
    let sandbox = Sandbox::new();
    let run = Process::start(&mut sandbox.cxlpod("doctor --run")).finish();
    run.assert_clean();
    let tried = run
        .text()
        .lines()
        .skip_while(|line| !line.contains(" boot "));
    let marks: Vec<_> = tried.map(|line| &line[..2]).collect();
    assert_eq!(marks, ["ok"; 12], "{run:?}");
    sandbox.assert_nothing_is_left();
}
