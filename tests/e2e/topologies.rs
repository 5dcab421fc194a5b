//! `--config`, `topology`, and devices that come, go and fail in a pod that is up.

use std::fs;

use crate::harness::{Process, Sandbox};

const TIERS: &str = include_str!("../../examples/topologies/tiers.toml");

#[test]
fn a_config_is_drawn_however_it_was_saved_and_refused_by_its_line() {
    let sandbox = Sandbox::new();
    let draw = |file: &[u8], more: &str| {
        fs::write(sandbox.path("work/pod.toml"), file).unwrap();
        Process::start(&mut sandbox.cxlpod(&format!("topology --config pod.toml {more}"))).finish()
    };
    let clean = draw(TIERS.as_bytes(), "--svg pod.svg");
    assert!(
        clean.text().contains("pool   ●───●   256M as device DAX"),
        "{clean:?}"
    );
    let svg = fs::read_to_string(sandbox.path("work/pod.svg")).unwrap();
    assert!(svg.starts_with("<svg") && svg.contains(">far<"));
    let windows = format!("\u{feff}{}", TIERS.replace('\n', "\r\n"));
    let wide = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for file in [wide, windows.into_bytes()] {
        assert_eq!(draw(&file, "").text(), clean.text());
    }
    assert!(draw(TIERS.as_bytes(), "--nodes 3").text().contains("n2"));
    assert!(
        draw(TIERS.as_bytes(), "1")
            .text()
            .contains("0000:04:00.0, serial 0x100")
    );

    draw(b"env = { http_proxy = 'a', HTTP_PROXY = 'b' }", "").assert_clean();

    let device = "[[device]]\nname = 'a'\nvolatile = '1G'\n";
    for (file, said) in [
        ("\nnodez = 2".to_owned(), ["line 2", "did you mean nodes?"]),
        ("\nnodes = 40".into(), ["line 2", "1 to 32"]),
        ("memory = 'lots'".into(), ["line 1", "such as 512M"]),
        ("memory = 1G".into(), ["line 1", "memory = \"1G\""]),
        ("cache = 'fast'".into(), ["line 1", "one of strong"]),
        (format!("{device}interleave = 3"), ["line 4", "1, 2 or 4"]),
        (format!("{device}nodes = 3"), ["line 4", "move it above"]),
        (format!("{device}{device}"), ["line 5", "another device"]),
    ] {
        draw(file.as_bytes(), "").assert_fails(2, &said);
    }
}

#[test]
fn a_device_is_added_reports_its_faults_and_is_removed() {
    let sandbox = Sandbox::new();
    fs::write(sandbox.path("work/pod.toml"), TIERS).unwrap();
    let pod = sandbox.up("--config pod.toml --nodes 1");
    let order = |arguments| pod.order(arguments).assert_clean();
    let tiers = || pod.exec("", "cat /sys/devices/system/node/has_memory");
    let script = "cd /dev/cxlpod; readlink pool pool.mem0 near.mem0
        echo 1 > /sys/kernel/tracing/events/cxl/enable";
    assert_eq!(
        pod.exec("", script),
        "/dev/dax0.0\n/dev/cxl/mem0\n/dev/cxl/mem1\n"
    );

    order("device add far");
    assert_eq!(tiers(), "0-2\n");
    pod.exec(
        "",
        "numactl --membind 2 sh -ec 'cp probe /tmp; /tmp/probe pattern write /tmp/f 99999 1'",
    );
    pod.exec("", "./probe misdrive /sys/bus/cxl/devices/mem1/..");
    order("inject poison near 0x1040");
    order("inject health near --life-used 95");
    let script = "cd /sys/kernel/tracing; grep -q 'cxl_memory_module.*life_used=95' trace_pipe
        echo 1 > /sys/bus/cxl/devices/mem1/trigger_poison_list
        grep -q 'cxl_poison.*dpa=0x1040' trace || cat trace
        cxl list -m mem1 -H -I -A | grep -o '\"life_used_percent\":[0-9]*'";
    assert_eq!(
        pod.exec("--timeout 120", script),
        "\"life_used_percent\":95\n"
    );

    order("device remove far");
    assert_eq!(tiers(), "0-1\n");
    pod.order("inject event far")
        .assert_fails(2, &["not plugged in"]);
    pod.exec(
        "",
        "./probe pattern verify /tmp/f 99999 1; dmesg | grep -q 'pciehp.*Card present'",
    );
    pod.down();
}
