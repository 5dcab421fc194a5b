//! `doctor`, `kernel key` and `topology`.

use std::fs;

use crate::harness::{Process, Sandbox};

const TIERS: &str = include_str!("../../examples/topologies/tiers.toml");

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
