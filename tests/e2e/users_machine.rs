//! What only the stock host can show. Some of it changes the machine's settings, through `sudo`.

use std::fs;
use std::io::{Read, Write};
use std::process::{Command, Stdio};

use rustix::process::{Pid, Signal, kill_process};

use crate::harness::{Finished, Process, Sandbox, programs};

/// What the README takes for granted. The kernel is the machine's own.
const BELONGINGS: &str = r#"
    git init -q
    cp -R "$EXAMPLES" examples
    printf '#!/bin/sh\n[ -z "$1" ] || [ -c "$1" ]; echo "$0 works"\n' > my-program
    chmod +x my-program
    mkdir -p app/usr/bin; cp /usr/bin/cxl app/usr/bin
    ldd /usr/bin/cxl | grep -o '[[:space:]]/[^ ]*' | xargs cp -L --parents -t app
    tar -C app -cf app.tar .
    ln -s /boot/vmlinuz-* ~/linux
    sudo sh -ec 'umask 022; mkdir -p /nix/store/system/bin; ln -s /nix/store/system /run/current-system
        ln -s /usr/bin/echo /nix/store/system/bin/from-nix'"#;

/// Runs a script in the user's own environment, with NixOS's folder of programs on `PATH`.
fn sh(sandbox: &Sandbox, script: &str) -> Finished {
    assert!(
        programs::is_stock_host(),
        "this test is not for your machine"
    );
    println!("$ {script}");
    let mut shell = Command::new("sh");
    shell
        .current_dir(sandbox.path("work"))
        .args(["-ec", script]);
    shell.env("EXAMPLES", programs::in_checkout("examples"));
    shell.env(
        "PATH",
        programs::path_with("/run/current-system/bin".as_ref()),
    );
    Process::start(&mut shell).finish()
}

#[track_caller]
fn output_of(sandbox: &Sandbox, script: &str) -> String {
    let finished = sh(sandbox, script);
    finished.assert_clean();
    finished.text().trim_end().to_owned()
}

/// Its lines of shell, but for those of `make`. The demo has a test of its own.
fn readmes_commands() -> Vec<String> {
    let readme = fs::read_to_string(programs::in_checkout("README.md")).unwrap();
    let blocks = readme.split("```sh\n").skip(1);
    let lines = blocks.flat_map(|block| block.lines().take_while(|&line| line != "```"));
    lines
        .filter(|it| !it.starts_with("make "))
        .map(str::to_owned)
        .collect()
}

#[test]
#[ignore = "the stock host runs it"]
fn the_readmes_commands_work() {
    let sandbox = Sandbox::new();
    let user = output_of(&sandbox, "echo $(id -nG) $(umask) $(date +%z) $LANG");
    assert_eq!(user, "user kvm 0077 +0900 ja_JP.UTF-8");
    sh(&sandbox, BELONGINGS).assert_fails(0, &[]);

    let mut checked = 0;
    for command in readmes_commands() {
        let run = sh(&sandbox, &command);
        assert!(!run.booted_carrier);
        let has = |part| command.contains(part);
        let count = |part| run.text().matches(part).count();
        match has("--kernel") {
            true => run.assert_fails(0, &[]),
            false => run.assert_clean(),
        }
        if has("sha256sum") {
            let hash = output_of(&sandbox, "sha256sum < data/big.bin");
            assert_eq!(run.text().matches(&hash[..64]).count(), 4, "{run:?}");
        } else if has("my-program") {
            assert_ne!(count("my-program works"), 0, "{run:?}");
        } else if has("--kernel") {
            let lacks_a_knob = output_of(&sandbox, "uname -r").starts_with("6.1.");
            assert_eq!(run.stderr.contains("strict_limit"), lacks_a_knob, "{run:?}");
        } else if has("cxlpod up") {
            a_pod_is_at_home(&sandbox);
        } else if has("cxlpod top ") {
            assert_eq!([count("running"), count("killed")], [3, 1], "{run:?}");
        } else if has("cxlpod down") {
            assert_eq!(output_of(&sandbox, "grep -c hello data/log"), "4");
        } else {
            continue;
        }
        checked += 1;
    }
    assert_eq!(checked, 7);
}

fn a_pod_is_at_home(sandbox: &Sandbox) {
    let status = output_of(sandbox, "cxlpod status --json");
    let status: serde_json::Value = serde_json::from_str(&status).unwrap();
    assert_eq!(
        [&status["accel"], &status["huge_pages"]],
        ["kvm", "collapsed"]
    );
    assert_ne!(nested_huge_pages(sandbox), 0);

    let in_node = "git status --short my-program; date +%z; from-nix hello
        useradd newcomer; sudo -u newcomer id -un";
    assert_eq!(
        output_of(
            sandbox,
            &format!("cxlpod exec --on 0 -- sh -ec '{in_node}'")
        ),
        "?? my-program\n+0900\nhello\nnewcomer"
    );

    let eavesdrop = r#"sudo perl -MIO::Socket::UNIX -e 'print sysread IO::Socket::UNIX->new(shift), $_, 1' \
        $XDG_RUNTIME_DIR/cxlpod/default/socket"#;
    assert_eq!(output_of(sandbox, eavesdrop), "0");
}

/// How many pages of 2 MiB KVM has given its guests.
fn nested_huge_pages(sandbox: &Sandbox) -> u64 {
    let count = output_of(sandbox, "sudo cat /sys/kernel/debug/kvm/pages_2m");
    count.parse().unwrap()
}

#[test]
#[ignore = "the stock host runs it"]
fn huge_pages_come_from_wherever_they_can() {
    let sandbox = Sandbox::new();
    let set = |shared_memory, reserved| {
        let script = format!(
            "echo {shared_memory} | sudo tee /sys/kernel/mm/transparent_hugepage/shmem_enabled
             sudo sysctl vm.nr_hugepages={reserved}"
        );
        output_of(&sandbox, &script);
    };
    for (shared_memory, reserved, doctors, pods) in [
        ("advise", 0, "transparent", "transparent"),
        ("deny", 400, "hugetlb", "hugetlb"),
        ("deny", 100, "hugetlb", "none"),
        ("deny", 0, "none", "none"),
    ] {
        set(shared_memory, reserved);
        let doctor = output_of(&sandbox, "cxlpod doctor");
        assert!(
            doctor.contains(&format!("huge pages     {doctors}")),
            "{doctor}"
        );
        let pod = sandbox.up("--nodes 2 --memory 128M --pool 256M");
        pod.exec("", "./probe pool 10");
        pod.order("node restart 1").assert_clean();
        assert_eq!(pod.status()["huge_pages"], pods);
        assert_eq!(nested_huge_pages(&sandbox) > 8, pods != "none");
        pod.down();
    }
    set("never", 0);
}

/// A signal that is pending makes some calls fail, and so does a pipe that is full or empty.
#[test]
#[ignore = "the stock host runs it"]
fn stops_during_the_boot_and_pipes_that_do_not_block_lose_nothing() {
    let sandbox = Sandbox::new();
    let ((stdin, mut input), (mut output, stdout)) =
        (std::io::pipe().unwrap(), std::io::pipe().unwrap());
    rustix::io::ioctl_fionbio(&stdin, true).unwrap();
    rustix::io::ioctl_fionbio(&stdout, true).unwrap();
    let script = "head -c 1000000 /dev/zero; cat";
    let mut command = sandbox.script("--nodes 2 --on 0 --timeout 300", script);
    command.stdin(stdin).stdout(stdout).stderr(Stdio::piped());
    let mut run = command.spawn().unwrap();
    drop(command);

    let pid = Pid::from_child(&run);
    let threads = || fs::read_dir(format!("/proc/{}/task", pid.as_raw_pid())).unwrap();
    let vcpus = || {
        let names =
            threads().filter_map(|it| fs::read_to_string(it.ok()?.path().join("comm")).ok());
        names.filter(|name| name.contains("vcpu")).count()
    };
    while vcpus() < 2 && run.try_wait().unwrap().is_none() {
        kill_process(pid, Signal::STOP).unwrap();
        kill_process(pid, Signal::CONT).unwrap();
    }
    let is_full = || rustix::io::ioctl_fionread(&output).unwrap() >= 65_536;
    while !is_full() && run.try_wait().unwrap().is_none() {
        std::thread::sleep(std::time::Duration::from_millis(10));
    }
    let _ = input.write_all(b"late");
    drop(input);
    let mut printed = Vec::new();
    output.read_to_end(&mut printed).unwrap();
    let run = run.wait_with_output().unwrap();
    assert!(run.status.success() && run.stderr.is_empty(), "{run:?}");
    assert!(printed == [&[0; 1_000_000][..], b"late"].concat());
}
