//! `demo`, `bench`, `doctor` and `kernel key`. Their counts are checked, and never their times.

use std::fs;

use crate::harness::{MIB, Process, Sandbox};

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

#[test]
fn the_bench_refuses_what_it_cannot_measure_before_anything_boots() {
    let sandbox = Sandbox::new();
    for (arguments, code, hint) in [
        ("mikro", 2, "one of micro, apps"),
        ("--systems off,ceph", 2, "one of strong, relaxed"),
        ("--repeats 0", 2, "--repeats"),
        ("micro --nodes 8", 2, "--nodes"),
        ("--nodes 8", 2, "CMD"),
        ("directory --store-latency 1ms", 2, "no store"),
        ("micro --store-latency 100s", 2, "--store-latency"),
        ("micro --trace t", 2, "object-cache"),
        ("object-cache --systems off", 2, "--systems"),
        ("object-cache --trace nonesuch", 2, "--trace nonesuch"),
        ("--nodes 99 -- true", 2, "--nodes 99"),
        ("-- nonesuch", 127, "command not found"),
    ] {
        let run = Process::start(&mut sandbox.cxlpod(&format!("bench {arguments}"))).finish();
        run.assert_fails(code, &[hint]);
        assert!(!run.booted_carrier);
    }
    sandbox.assert_nothing_is_left();
}

#[test]
fn the_doctor_is_content_with_a_machine_that_runs_pods() {
    let sandbox = Sandbox::new();
    let run = Process::start(&mut sandbox.cxlpod("doctor")).finish();
    run.assert_clean();
    assert!(run.text().contains("virtualisation"), "{run:?}");
}

#[test]
fn the_kernels_key_follows_its_options_and_builds_nothing() {
    let sandbox = Sandbox::new();
    let key = |options| {
        fs::write(sandbox.path("options"), options).unwrap();
        let mut command = sandbox.cxlpod("kernel key");
        command.env("CXLPOD_CACHE", sandbox.path("empty"));
        command.env("CXLPOD_KERNEL_CONFIG", sandbox.path("options"));
        let run = Process::start(&mut command).finish();
        run.assert_clean();
        run.text().to_owned()
    };
    let keys = [
        "CONFIG_XFS_FS=y\n",
        "CONFIG_XFS_FS=y\n",
        "CONFIG_XFS_FS=m\n",
    ]
    .map(key);
    assert!(keys[0] == keys[1] && keys[1] != keys[2], "{keys:?}");
    assert!(!sandbox.path("empty/kernels").exists());
}
