//! Fetches Debian 13's QEMU for real, whatever this system is.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::process::Stdio;

use crate::qemu::Origin;
use crate::{Cache, Qemu};

#[test]
#[ignore = "downloads Debian 13's QEMU with mmdebstrap"]
fn the_qemu_of_debian_13_runs_on_its_own_libraries() {
    let folder = tempfile::tempdir().unwrap();
    let cache = Cache::at(&folder.path().canonicalize().unwrap().join("Doe, Jo")).unwrap();
    Qemu::fetch(&cache, Origin::Trixie).unwrap();
    let qemu = Qemu::find(&cache).unwrap();
    assert!(qemu.major_version() >= Qemu::RELIABLE_VERSION);

    let mut command = qemu.command();
    command.args("-accel tcg -machine q35 -display none -S -nodefaults -qmp stdio".split(' '));
    let mut child = (command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()).unwrap();
    let mut monitor = child.stdin.take().unwrap();
    let mut answers = BufReader::new(child.stdout.take().unwrap()).lines();
    writeln!(monitor, r#"{{"execute": "qmp_capabilities"}}"#).unwrap();
    let is_ready = answers.any(|line| line.unwrap().contains("return"));
    let maps = fs::read_to_string(format!("/proc/{}/maps", child.id()));
    writeln!(monitor, r#"{{"execute": "quit"}}"#).unwrap();
    assert!(child.wait().unwrap().success() && is_ready);

    let (maps, ours) = (maps.unwrap(), cache.path().to_str().unwrap());
    let libraries: Vec<_> = maps.lines().filter(|line| line.contains(".so")).collect();
    assert!(libraries.iter().any(|line| line.ends_with("/libc.so.6")));
    assert!(libraries.iter().all(|line| line.contains(ours)), "{maps}");
}
