//! What a kernel's developer uses: gdb, dumps, and modules of their own.

use std::fs;
use std::io::{Read, Write};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixStream;

use crate::harness::{Finished, Process, Sandbox, Up};

const FAULTY: &str = include_str!("faulty.c");
const FENCE_AFTER: u32 = 6;

fn start_gdb(pod: &Up, commands: &[&str]) -> Process {
    let mut gdb = pod.sandbox.cxlpod("gdb 0 -- --batch --nx");
    Process::start(gdb.args(commands.iter().flat_map(|it| ["-ex", it])))
}

fn skip_to(gdb: &mut Process, text: &str) -> String {
    std::iter::repeat_with(|| gdb.line())
        .find(|line| line.contains(text))
        .unwrap()
}

#[track_caller]
fn assert_said(run: &Finished, parts: &[&str]) {
    let mut rest = run.text();
    for part in parts {
        let found = rest.split_once(part);
        rest = found.unwrap_or_else(|| panic!("no {part:?} in {run:?}")).1;
    }
}

/// What drgn prints for an expression about a dump.
fn drgn(sandbox: &Sandbox, core: &str, expression: &str) -> String {
    let symbols = Process::start(&mut sandbox.cxlpod("kernel path symbols")).finish();
    let script = format!(
        "import drgn, sys; from drgn.helpers.linux import *
prog = drgn.Program(); prog.set_core_dump(sys.argv[1]); prog.load_debug_info([sys.argv[2]])
print({expression})"
    );
    let mut python = sandbox.on_host("/usr/bin/python3");
    let run = Process::start(python.args(["-c", &script, core, symbols.text().trim()])).finish();
    run.assert_fails(0, &[]);
    run.text().trim().to_owned()
}

#[test]
fn gdb_follows_a_node_from_its_first_instruction_and_never_costs_it_its_life() {
    let sandbox = Sandbox::new();
    let pod = Up { sandbox: &sandbox };
    let options =
        format!("--nodes 2 --cpus 2 --memory 192M --gdb-wait 0 --fence-after {FENCE_AFTER}");
    let up = pod.order(&format!("up --store ../store {options}"));
    up.assert_ends(0, "cxlpod: node 0 waits for `cxlpod gdb 0`\n");
    assert_eq!(pod.states(), ["booting", "running"]);

    the_boot_stops_in_the_kernel_and_in_a_module_that_is_not_yet_loaded(&pod);
    a_stopped_node_keeps_its_peer_waiting_and_is_not_fenced(&pod);
    a_debugger_that_talks_nonsense_or_goes_away_leaves_no_trace(&pod);

    pod.order("node dump 0 core").assert_clean();
    let mode = sandbox
        .path("work/core")
        .metadata()
        .unwrap()
        .permissions()
        .mode();
    assert_eq!(mode & 0o077, 0);
    let names = "prog['init_uts_ns'].name.nodename.string_(), find_task(prog, 1).comm.string_()";
    assert_eq!(drgn(&sandbox, "core", names), "b'n0' b'init'");
    assert_eq!(pod.states(), ["running"; 2]);
    pod.down();
}

fn the_boot_stops_in_the_kernel_and_in_a_module_that_is_not_yet_loaded(pod: &Up) {
    let commands = [
        "print $pc < 0x100000000",
        "hbreak start_kernel",
        "continue",
        "set $before = $pc",
        "stepi",
        "print $pc > $before && $pc < $before + 16",
        // These steps pass a store to a device's register, and end in the caller.
        "tbreak iowrite8",
        "continue",
        "set $top = $sp, $back = *(long *)$sp",
        "python while gdb.parse_and_eval('$sp <= $top'): gdb.execute('stepi')",
        "print $pc == $back",
        "break dpc_fill_super",
        "continue",
        "backtrace 2",
        "print dpc_config.nodes",
        "info threads",
        // Not `finish`: the task sleeps in there, and may return on the other vCPU.
        "up",
        "tbreak",
        "continue",
        "print $eax",
        "lx-version",
    ];
    let run = start_gdb(pod, &commands).finish();
    let expected = [
        "$1 = 1",
        "start_kernel ()",
        "$2 = 1",
        "$3 = 1",
        "dpc_fill_super (sb=",
        "super.c:",
        "$4 = 2",
        "(CPU 0)",
        "(CPU 1)",
        "$5 = 0",
        "Linux version",
    ];
    assert_said(&run, &expected);
    while pod.states()[0] == "booting" {}
}

fn a_stopped_node_keeps_its_peer_waiting_and_is_not_fenced(pod: &Up) {
    pod.exec("--on 0", "head -c 9999 /dev/zero > /dpc/file");
    let hold = format!("shell sleep {}", FENCE_AFTER + 5);
    let mut gdb = start_gdb(
        pod,
        &[
            "echo stopped\\n",
            &hold,
            "shell test -e ../store/done || echo waits",
        ],
    );
    skip_to(&mut gdb, "stopped");
    pod.exec("--on 1", "truncate -s 0 /dpc/file; touch /dpc/done");
    assert_said(&gdb.finish(), &["waits"]);
    assert_eq!(pod.exec("--on 0", "wc -c < /dpc/file"), "0\n");
}

fn a_debugger_that_talks_nonsense_or_goes_away_leaves_no_trace(pod: &Up) {
    let mut gdb = start_gdb(
        pod,
        &[
            "set breakpoint always-inserted on",
            "break ksys_sync",
            "echo set\\n",
            "shell sleep 600",
        ],
    );
    skip_to(&mut gdb, "set");
    gdb.signal(libc::SIGKILL);
    gdb.finish();
    pod.exec("--on 0", "sync");

    let socket = pod.order("gdb 0 --socket");
    let packet = |body: &str| format!("${body}#{:02x}", body.bytes().fold(0, u8::wrapping_add));
    let packets = [
        "mffffffffffffffff,ffff",
        "Hg99",
        "g",
        "Gzz",
        "Z0,0,1",
        "z0,5,1",
        "vCont;s:40",
        "vCont;c",
        "m0,8",
        "qXfer:exec-file:read::ffffffffffffffff,1",
        "k",
    ];
    let wrong = [
        "$g#00".to_owned(),
        "$".repeat(100_000),
        packets[7..].iter().copied().map(packet).collect(),
    ];
    for nonsense in wrong.into_iter().chain([packets.map(packet).concat()]) {
        let mut socket = UnixStream::connect(socket.text().trim()).unwrap();
        // The server may hang up first.
        let _ = socket.write_all(nonsense.as_bytes());
        let _ = socket.shutdown(std::net::Shutdown::Write);
        let _ = socket.read_to_end(&mut Vec::new());
    }
    assert_eq!(pod.exec("--on 0", "sync; echo alive"), "alive\n");
    pod.order("gdb 2").assert_fails(2, &["has no node 2"]);
}

#[test]
fn an_edited_module_is_in_the_next_run_and_its_crash_has_lines_and_a_dump() {
    let sandbox = Sandbox::new();
    fs::create_dir(sandbox.path("my, module")).unwrap();
    fs::write(sandbox.path("my, module/Kbuild"), "obj-m := faulty.o\n").unwrap();
    let run = |source: &str, options: &str, script: &str| {
        fs::write(sandbox.path("my, module/faulty.c"), source).unwrap();
        let mut run = sandbox.cxlpod(&format!("run --nodes 1 --memory 128M {options}"));
        run.args([
            "--module",
            "../my, module",
            "--append",
            r#"faulty.greeting="a b""#,
        ]);
        Process::start(run.args(["sh", "-ec", script])).finish()
    };
    let script =
        "cat /sys/module/faulty/parameters/greeting; grep -c hypervisor /proc/cpuinfo || true";
    let first = run(FAULTY, "--hide-hypervisor", script);
    first.assert_fails(0, &["building"]);
    assert_eq!(
        (first.text(), first.stderr.contains("warned")),
        ("a b\n0\n", false),
        "{first:?}"
    );
    assert_eq!(fs::read_dir(sandbox.path("my, module")).unwrap().count(), 2);

    let edited = FAULTY.replace("module_param_call(crash,", "module_param_call(now,");
    let crashed = run(
        &edited,
        "--dump-on-panic dumps",
        "echo 1 > /sys/module/faulty/parameters/now",
    );
    let line = 1 + FAULTY
        .lines()
        .position(|it| it.contains("to blame"))
        .unwrap();
    let (own, kernels) = (format!("faulty.c:{line})"), "(kernel/params.c:");
    crashed.assert_fails(125, &["node 0 panicked", &own, kernels, "dumps/n0.core"]);
    assert!(!crashed.stderr.contains("seccomp"), "{crashed:?}");
    let task = "per_cpu(prog['runqueues'], 0).curr.comm.string_()";
    assert_eq!(drgn(&sandbox, "dumps/n0.core", task), "b'sh'");
}
