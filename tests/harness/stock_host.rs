//! An emulated machine that is set up as a user's is, and has the package installed. There cxlpod
//! finds KVM, so it runs without the carrier. `tests/stock-host` has the scripts that make it.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::Write;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;
use std::{env, fs};

use cxlpod_images::{Guest, Qemu};
use cxlpod_vmm::stdio::Blocking;

use super::{Process, Sandbox, programs};

/// The carrier's CPU, for the same reasons.
const CPU: &str = "max,-erms,-fsrm,-la57,-pku,-pks,-mpx";

/// Only what the emulator needs, as in the carrier. No setting that cxlpod could notice is changed.
const ARGUMENTS: &str = "root=/dev/vda rw console=ttyS0 quiet loglevel=3 panic=-1 maxcpus=1 noreplace-smp \
                         no_timer_check tsc=reliable";

const PASSED: &str = "The job has ended with 0.";

/// Only turns a hang into a failure.
const DEADLINE: Duration = Duration::from_secs(3 * 3600);

/// Which of Debian's kernels it has.
#[derive(Clone, Copy, Debug)]
pub enum Kernel {
    /// That of this machine's release.
    Usual,
    /// The newest in any suite.
    Newest,
}

/// Has the user run a script there, in which `e2e` is this test program, and shows its output as it
/// comes. Returns that output if the script succeeds.
pub fn run(kernel: Kernel, script: &str) -> String {
    let sandbox = Sandbox::new();
    let (system, work) = (install(kernel), sandbox.path("work"));
    pack_job(&work, script);
    symlink(system.join("disk.img"), work.join("disk.img")).unwrap();

    let cpus = std::thread::available_parallelism().unwrap().get().min(8) + 1;
    let mut qemu = Qemu::prepare().unwrap().command();
    let options = format!(
        "-accel tcg,thread=multi -cpu {CPU} -smp {cpus} -m 5G -machine q35,sata=off,smm=off \
         -nodefaults -no-user-config -no-reboot -display none -serial file:console \
         -drive if=virtio,format=raw,file=disk.img,snapshot=on,cache=unsafe \
         -drive if=virtio,format=raw,file=job.tar,readonly=on \
         -device virtio-serial-pci,max_ports=2 -chardev file,id=job,path=/dev/stdout \
         -device virtserialport,chardev=job,name=job"
    );
    qemu.args(options.split_whitespace());
    qemu.arg("-kernel").arg(system.join("vmlinuz"));
    qemu.arg("-initrd").arg(system.join("initrd"));
    qemu.args(["-append", &format!("{ARGUMENTS} {}", clock())]);
    qemu.current_dir(&work)
        .env("TMPDIR", programs::folder_on_disk());

    let mut machine = Process::start_within(batched(&mut qemu), DEADLINE);
    let mut output = String::new();
    while let Some(line) = machine.next_line() {
        writeln!(Blocking::stderr(), "stock host: {line}").unwrap();
        output += &(line + "\n");
    }
    let (machine, console) = (machine.finish(), fs::read(work.join("console")));
    let console = String::from_utf8_lossy(console.as_deref().unwrap_or_default());
    assert!(
        output.contains(PASSED),
        "{machine:?}\n--- console\n{console}"
    );
    output
}

/// The folder with the machine's disk, kernel and initrd. It is made again if its scripts change.
fn install(kernel: Kernel) -> PathBuf {
    let name = format!("{kernel:?}").to_lowercase();
    let mut inputs = DefaultHasher::new();
    for input in [
        script("make-disk"),
        script("set-up"),
        "/etc/os-release".into(),
    ] {
        fs::read(input).unwrap().hash(&mut inputs);
    }
    let kept = programs::kept(&format!("stock-host-{name}"));
    let system = kept.join(format!("{:x}", inputs.finish()));
    if !system.exists() {
        writeln!(Blocking::stderr(), "\nInstalling the stock host, once.").unwrap();
        fs::create_dir_all(&kept)
            .and_then(|()| fs::remove_dir_all(&kept))
            .unwrap();
        let mut make = Command::new(script("make-disk"));
        make.arg(name).arg(kept.join("new"));
        Process::start_within(&mut make, DEADLINE)
            .finish()
            .assert_fails(0, &[]);
        fs::rename(kept.join("new"), &system).unwrap();
    }
    system
}

fn script(name: &str) -> PathBuf {
    programs::in_checkout("tests/stock-host").join(name)
}

/// Makes `job.tar` in `work`.
fn pack_job(work: &Path, job: &str) {
    let kit = programs::KIT;
    fs::write(
        work.join("job"),
        format!("export {kit}=/job PATH=$PATH:/job\n{job}"),
    )
    .unwrap();
    let mut pack = Command::new("sh");
    let script_text = r#"mv "$("$1" "$2" .)" cxlpod.deb; cp "$3" e2e; shift 3; cp -R "$@" .
        strip e2e probe; chmod -R a+rX .; tar -cf ../job.tar .; mv ../job.tar ."#;
    pack.current_dir(work).args(["-ec", script_text, "sh"]);
    pack.arg(programs::in_checkout("scripts/make-deb"));
    pack.arg(programs::cxlpod())
        .arg(env::current_exe().unwrap());
    pack.args(["README.md", "examples"].map(programs::in_checkout));
    pack.args(programs::OUTSIDE.map(programs::installed));
    let symbols = job
        .contains("vmlinux.debug")
        .then(|| Guest::prepare().unwrap().symbols());
    pack.args(symbols.map(|it| it.vmlinux));
    Process::start(pack.arg(script("start")))
        .finish()
        .assert_fails(0, &[]);
}

/// The rate of the time-stamp counter, which the kernel cannot measure on a busy host.
pub fn clock() -> String {
    let cpus = fs::read_to_string("/proc/cpuinfo").unwrap();
    let line = cpus.lines().find(|line| line.starts_with("bogomips"));
    let twice_megahertz: f64 = line.unwrap().rsplit(' ').next().unwrap().parse().unwrap();
    format!("tsc_early_khz={:.0}", twice_megahertz * 500.0)
}

/// Keeps an emulated CPU that wakes from taking the core of the one that woke it.
pub fn batched(qemu: &mut Command) -> &mut Command {
    let batch = || {
        // SAFETY: the pointer is to a live value that has only integers.
        unsafe { libc::sched_setscheduler(0, libc::SCHED_BATCH, &std::mem::zeroed()) };
        Ok(())
    };
    // SAFETY: the closure makes one system call.
    unsafe { std::os::unix::process::CommandExt::pre_exec(qemu, batch) }
}
