//! Running Bochs, which wants a terminal and never exits by itself.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader};
use std::os::fd::{FromRawFd, OwnedFd};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::process::Command;
use std::ptr::{null, null_mut};
use std::thread;
use std::time::{Duration, Instant};

use super::{FILES, PATIENCE, text};

const LAST_WORDS: [&str; 2] = ["init: done", "Kernel Offset:"];

/// Runs it until the machine has had its say or the time is up. Returns what Bochs has printed, and
/// the end of its log.
pub fn run(work: &Path, model: &str) -> String {
    // It starts in its debugger.
    fs::write(work.join("commands"), "c\n").unwrap();
    let (ours, theirs) = terminal();
    let mut bochs = Command::new("bochs")
        .args(["-q", "-f", &format!("{FILES}/bochsrc"), "-rc", "commands"])
        .current_dir(work)
        .env("TERM", "vt100")
        .env("MODEL", model)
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
        && started.elapsed() < PATIENCE
    {
        thread::sleep(Duration::from_secs(1));
    }
    bochs.kill().unwrap();
    bochs.wait().unwrap();
    let log = text(&work.join("bochs.log"));
    let log: Vec<_> = log.lines().collect();
    printed.join().unwrap() + &log[log.len().saturating_sub(80)..].join("\n")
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
