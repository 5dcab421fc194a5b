//! A pod on Intel's VMX. Bochs emulates it, with the checks on entry that AMD's extensions lack.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader};
use std::os::fd::{FromRawFd, OwnedFd};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::process::Command;
use std::ptr::{null, null_mut};
use std::thread;
use std::time::{Duration, Instant};

use crate::harness::{MIB, Process, Sandbox, counter, per_node};

const FILES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../tests/soak/intel");
const LAST_WORDS: [&str; 2] = ["init: done", "Kernel Offset:"];

#[test]
fn two_nodes_share_a_read_on_intel_vmx() {
    let sandbox = Sandbox::new();
    let work = sandbox.path("work");
    let mut make = Command::new(Path::new(FILES).join("make-cd"));
    make.arg(env!("CARGO_BIN_EXE_cxlpod")).current_dir(&work);
    Process::start(&mut make).finish().assert_fails(0, &[]);

    let screen = run_bochs(&work);
    let serial = text(&work.join("serial.log"));
    let log = text(&work.join("bochs.log"));
    let log: Vec<_> = log.lines().collect();
    let log = log[log.len().saturating_sub(80)..].join("\n");
    let logs = format!("\n--- serial\n{serial}\n--- Bochs\n{screen}\n--- its log's end\n{log}");

    let said = |start| serial.lines().find_map(|line| line.strip_prefix(start));
    assert_eq!(said("init: EPT "), Some("Y"), "{logs}");
    assert_eq!(said("init: exit code "), Some("0"), "{logs}");
    assert_eq!(said("cxlpod: "), None, "{logs}");
    let checksum = said("init: checksum ");
    assert!(checksum.is_some(), "{logs}");
    assert_eq!([said("[n0] "), said("[n1] ")], [checksum; 2], "{logs}");

    let stats = said("init: stats ").and_then(|json| serde_json::from_str(json).ok());
    let stats: serde_json::Value = stats.expect(&logs);
    assert_eq!(stats["accel"], "kvm");
    assert_eq!(counter(&stats, "/store/read_bytes"), MIB);
    assert_eq!(per_node(&stats, "owned_pages"), [256, 0]);
    assert_eq!(per_node(&stats, "remote_pages"), [0, 256]);
}

/// Runs it until the machine has had its say or the time is up, and returns what Bochs printed.
fn run_bochs(work: &Path) -> String {
    // It starts in its debugger.
    fs::write(work.join("commands"), "c\n").unwrap();
    let (ours, theirs) = terminal();
    let mut bochs = Command::new("bochs")
        .args(["-q", "-f", &format!("{FILES}/bochsrc"), "-rc", "commands"])
        .current_dir(work)
        .env("TERM", "vt100")
        .stdin(theirs.try_clone().unwrap())
        .stdout(theirs.try_clone().unwrap())
        .stderr(theirs)
        .spawn()
        .unwrap();
    let printed = thread::spawn(move || {
        let lines = BufReader::new(File::from(ours))
            .split(b'\n')
            .map_while(Result::ok);
        let lines = lines.map(|line| String::from_utf8_lossy(&line).into_owned());
        lines
            .inspect(|line| drain_screen(line))
            .collect::<Vec<_>>()
            .join("\n")
    });

    let started = Instant::now();
    let has_ended = |serial: String| LAST_WORDS.iter().any(|words| serial.contains(words));
    while bochs.try_wait().unwrap().is_none()
        && !has_ended(text(&work.join("serial.log")))
        && started.elapsed() < crate::DEADLINE
    {
        thread::sleep(Duration::from_secs(1));
    }
    bochs.kill().unwrap();
    bochs.wait().unwrap();
    printed.join().unwrap()
}

/// Bochs draws on a second terminal, which it names in a line, and stops if that one fills up.
fn drain_screen(line: &str) {
    let Some((_, rest)) = line.split_once("connected to screen \"") else {
        return;
    };
    let name = rest.split('"').next().unwrap();
    let screen = File::options()
        .read(true)
        .custom_flags(libc::O_NOCTTY)
        .open(name);
    thread::spawn(move || io::copy(&mut screen?, &mut io::sink()));
}

/// Both ends of a new pseudo-terminal.
fn terminal() -> (OwnedFd, OwnedFd) {
    let (mut ours, mut theirs) = (0, 0);
    // SAFETY: the call writes two descriptors, which nothing else owns.
    unsafe {
        assert_eq!(
            libc::openpty(&mut ours, &mut theirs, null_mut(), null(), null()),
            0
        );
        (OwnedFd::from_raw_fd(ours), OwnedFd::from_raw_fd(theirs))
    }
}

/// A log, which may not be there yet.
fn text(file: &Path) -> String {
    String::from_utf8_lossy(&fs::read(file).unwrap_or_default()).replace('\r', "")
}
