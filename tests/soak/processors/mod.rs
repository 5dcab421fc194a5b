//! A pod on each emulated processor that can host one. QEMU has AMD's extensions. Bochs has Intel's
//! too, with the checks on entry that AMD's lack.

mod bochs;

use std::fs;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use cxlpod_images::Qemu;

use crate::harness::{MIB, Process, Sandbox, counter, per_node, programs, stock_host};

const FILES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../tests/soak/processors");

/// For each model. It only turns a hang into a failure.
const PATIENCE: Duration = Duration::from_secs(600);

/// The rest are Intel's or Hygon's, on which our kernel does not look for SVM, or have no long mode. Linux
/// does not boot in QEMU on a model that has XSAVE and no XSAVEOPT. The last two
/// have the family and the microcode of Zen 5, with and without the `RDSEED` that is broken there.
const QEMU_MODELS: [&str; 15] = [
    "qemu64",
    "Opteron_G1",
    "Opteron_G2",
    "Opteron_G3",
    "Opteron_G4,+xsaveopt",
    "Opteron_G5,+xsaveopt",
    "phenom",
    "EPYC",
    "EPYC-IBPB",
    "EPYC-Rome",
    "EPYC-Milan",
    "EPYC-Genoa",
    "max",
    "EPYC-Genoa,family=26,model=2,stepping=1,ucode-rev=0x0b00215a",
    "EPYC-Genoa,family=26,model=2,stepping=1,ucode-rev=0x0b002147,-rdseed",
];

/// Intel's alone, since QEMU has AMD's.
const BOCHS_MODELS: [&str; 10] = [
    "core2_penryn_t9600",
    "corei5_lynnfield_750",
    "corei5_arrandale_m520",
    "corei7_sandy_bridge_2600k",
    "corei7_ivy_bridge_3770k",
    "corei7_haswell_4770",
    "broadwell_ult",
    "corei3_cnl",
    "corei7_icelake_u",
    "tigerlake",
];

#[test]
fn two_nodes_share_a_read_on_qemus_processors() {
    on_each(&QEMU_MODELS, |work, model| {
        let mut qemu = Qemu::prepare().unwrap().command();
        qemu.args("-accel tcg -machine q35 -m 1G -nodefaults -no-reboot -display none".split(' '));
        qemu.args("-serial file:serial.log -kernel cd/linux -initrd cd/initrd".split(' '));
        qemu.args(["-cpu", &format!("{model},+svm,+npt,-erms,-fsrm")]);
        let clock = stock_host::clock();
        let arguments = format!("console=ttyS0 loglevel=5 panic=-1 no_timer_check {clock}");
        qemu.args(["-append", &arguments]).current_dir(work);
        Process::start_within(&mut qemu, PATIENCE).finish().stderr
    });
}

#[test]
fn two_nodes_share_a_read_on_bochss_processors() {
    on_each(&BOCHS_MODELS, bochs::run);
}

/// `run` boots the CD in a folder until it has had its say in `serial.log`, and returns what the
/// emulator has printed. All models are tried, whichever fail.
fn on_each(models: &[&str], run: impl Fn(&Path, &str) -> String) {
    let sandbox = Sandbox::new();
    let work = sandbox.path("work");
    let mut make = Command::new(Path::new(FILES).join("make-cd"));
    make.arg(programs::cxlpod()).current_dir(&work);
    Process::start(&mut make).finish().assert_fails(0, &[]);

    let fails = |model: &&str| {
        fs::write(work.join("serial.log"), "").unwrap();
        let emulator = run(&work, model);
        let serial = text(&work.join("serial.log"));
        let checked = std::panic::catch_unwind(|| check(&serial));
        match &checked {
            Ok(extension) => println!("{model}: {extension}"),
            Err(_) => {
                println!("{model} has failed\n--- serial\n{serial}\n--- emulator\n{emulator}")
            }
        }
        checked.is_err()
    };
    let failed: Vec<_> = models.iter().copied().filter(fails).collect();
    assert_eq!(failed, [""; 0]);
}

/// Returns which extensions the processor has.
fn check(serial: &str) -> &str {
    let said = |start| serial.lines().find_map(|line| line.strip_prefix(start));
    assert_eq!(said("init: exit code "), Some("0"));
    assert_eq!(said("cxlpod: "), None);
    let checksum = said("init: checksum ");
    assert!(checksum.is_some());
    assert_eq!([said("[n0] "), said("[n1] ")], [checksum; 2]);

    let stats: serde_json::Value = serde_json::from_str(said("init: stats ").unwrap()).unwrap();
    assert_eq!(stats["accel"], "kvm");
    assert_eq!(counter(&stats, "/store/read_bytes"), MIB);
    assert_eq!(per_node(&stats, "owned_pages"), [256, 0]);
    assert_eq!(per_node(&stats, "remote_pages"), [0, 256]);
    said("init: extensions ").unwrap()
}

/// A log, which may not be there yet.
fn text(file: &Path) -> String {
    String::from_utf8_lossy(&fs::read(file).unwrap_or_default()).replace('\r', "")
}
