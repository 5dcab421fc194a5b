//! `cxlpod sim`, through the real binary. It needs no pod, and so no kernel and no KVM.

use std::fs;
use std::path::Path;
use std::process::{Command, Output};

use serde_json::{Value, json};

const TRACE: &str = "host,core,op,address,gap\n0,0,W,0x40,0\n1,0,R,64,5\n";

/// With no programs to find and no home, it could start no carrier and build no kernel.
fn sim(folder: &Path, arguments: &str) -> Output {
    let mut command = Command::new(env!("CARGO_BIN_EXE_cxlpod"));
    command.arg("sim").args(arguments.split(' '));
    command
        .env_clear()
        .env("PATH", folder)
        .current_dir(folder)
        .output()
        .unwrap()
}

fn parse(bytes: &[u8]) -> Value {
    serde_json::from_slice(bytes).unwrap()
}

#[test]
fn json_has_the_counts_of_each_scheme() {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("t.csv"), TRACE).unwrap();
    let list = parse(&sim(folder.path(), "--trace t.csv --json").stdout);
    let schemes: Vec<_> = list
        .as_array()
        .unwrap()
        .iter()
        .map(|it| &it["scheme"])
        .collect();
    let all = [
        "native",
        "nomad",
        "memtis",
        "hemem",
        "os-skew",
        "hw-static",
        "pipm",
        "ideal",
    ];
    assert_eq!(schemes, all);

    let arguments = "--trace t.csv --json --scheme NATIVE --link-latency 100ns";
    // Four hops, two transfers, the directory, two LLCs and an L1.
    let cycles = 4 * 400 + 2 * 51 + 64 + 2 * 24 + 4;
    let expected = json!([{
        "scheme": "native", "cycles": cycles, "accesses": 2, "local_accesses": 0,
        "cxl_accesses": 1, "inter_host_accesses": 1, "migrated_lines": 0,
    }]);
    assert_eq!(parse(&sim(folder.path(), arguments).stdout), expected);
}

#[test]
fn the_report_has_its_plots_and_sweeps_and_a_traces_name_stays_text() {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("<script>&"), TRACE).unwrap();
    let output = sim(folder.path(), "--trace <script>& --out out");
    assert!(output.status.success(), "{output:?}");
    let page = fs::read_to_string(folder.path().join("out/report.html")).unwrap();
    assert_eq!(page.matches("<svg").count(), 3 + 4);
    assert!(page.contains("&lt;script") && !page.contains("<script"));

    let results = parse(&fs::read(folder.path().join("out/results.json")).unwrap());
    let rows = results["rows"].as_array().unwrap();
    assert!(
        rows.iter()
            .all(|row| row["modelled"] == true && row["values"][0].is_number())
    );
    for sweep in [
        "link latency",
        "link bandwidth",
        "threshold",
        "table cache size",
    ] {
        let is_point = |row: &&Value| row["case"].as_str().unwrap().contains(sweep);
        assert_eq!(rows.iter().filter(is_point).count(), 5, "{sweep}");
    }
}

#[test]
fn several_workloads_have_means_beside_the_papers() {
    let folder = tempfile::tempdir().unwrap();
    let output = sim(
        folder.path(),
        "--workload oltp,ycsb --accesses 1000 --scale 256",
    );
    let text = String::from_utf8(output.stdout).unwrap();
    let means = text.split_once("\nmeans").unwrap().1;
    assert!(
        means.contains("1.86×") && means.contains("native        1.00×"),
        "{text}"
    );
}

#[test]
fn mistakes_exit_with_2_and_their_cause() {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("t.csv"), TRACE).unwrap();
    fs::write(folder.path().join("empty"), "").unwrap();
    let cases = [
        ("--trace empty", "--trace empty: the trace is empty"),
        ("--trace missing", "--trace missing: No such file"),
        ("--trace .", "Is a directory"),
        ("--trace t.csv --hosts 1", "line 3: host 1 is out of range"),
        ("--trace t.csv --workload bfs", "cannot be used with"),
        ("--trace t.csv --out t.csv", "cannot write to --out t.csv"),
        (
            "--trace t.csv --warm-up 2",
            "leaves none of the 2 to measure",
        ),
        ("--misses 0", "misses under way is 0: give 1 to 128"),
        ("--llc 1000", "the LLC cannot be 1000 bytes in 16 ways"),
        ("--threshold 64", "give 1 to 63"),
        ("--scheme best", "give one of native, nomad"),
    ];
    for (arguments, cause) in cases {
        let output = sim(folder.path(), arguments);
        let message = String::from_utf8_lossy(&output.stderr);
        assert_eq!(output.status.code(), Some(2), "{arguments}: {message}");
        assert!(
            message.contains(cause) && output.stdout.is_empty(),
            "{message}"
        );
    }
}

#[test]
fn a_footprint_beyond_the_address_space_is_refused_and_one_within_it_runs() {
    let folder = tempfile::tempdir().unwrap();
    let run = |pages: u64| {
        let rows = String::from_iter((0..pages).map(|page| format!("0,0,R,{},0\n", page << 12)));
        fs::write(folder.path().join("t.csv"), TRACE.to_owned() + &rows).unwrap();
        let script = r#"ulimit -v 400000; exec "$0" sim --trace t.csv"#;
        let mut sh = Command::new("sh");
        sh.args(["-c", script, env!("CARGO_BIN_EXE_cxlpod")]);
        // Each thread would set 64 MiB aside for its own allocations.
        sh.env("MALLOC_ARENA_MAX", "1");
        sh.current_dir(folder.path()).output().unwrap()
    };
    assert!(run(1000).status.success());
    let refused = run(100_000);
    let message = String::from_utf8_lossy(&refused.stderr);
    assert_eq!(refused.status.code(), Some(2), "{message}");
    assert!(message.contains("no more memory"), "{message}");
}
