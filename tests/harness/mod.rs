//! Driving the real binary. Pods take turns, each has a deadline, and anything that `cxlpod` says
//! beyond what a test expects, such as a kernel's warning, fails that test.

mod needs;
pub mod outside;
mod pod;
mod process;
pub mod programs;
pub mod stock_host;

use std::ffi::{OsStr, OsString};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::Command;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::{env, fs, thread};

use cxlpod_vmm::{Accel, Needs, PodConfig, ensure_kvm};
use tempfile::TempDir;

pub use needs::Need;
pub use pod::Up;
pub use process::{Finished, Process};

pub const MIB: u64 = 1 << 20;

const SCRIPT: &str = "CXLPOD_TEST_SCRIPT";

/// A working folder with `./probe` in it, beside a store and a folder for temporary files.
pub struct Sandbox {
    root: TempDir,
    /// What starts `cxlpod`, with its first arguments.
    launcher: Vec<OsString>,
    _turn: MutexGuard<'static, ()>,
}

impl Sandbox {
    pub fn new() -> Self {
        static TURN: Mutex<()> = Mutex::new(());
        let sandbox = Self {
            _turn: TURN.lock().unwrap_or_else(PoisonError::into_inner),
            launcher: vec![programs::cxlpod().into()],
            root: TempDir::with_prefix("cxlpod-test-").unwrap(),
        };
        for folder in ["work", "store", "tmp", "run"] {
            fs::create_dir(sandbox.path(folder)).unwrap();
            // Whatever the umask, for some tests are other users in a node.
            fs::set_permissions(sandbox.path(folder), fs::Permissions::from_mode(0o755)).unwrap();
        }
        fs::copy(programs::probe(), sandbox.path("work/probe")).unwrap();
        sandbox
    }

    /// Has `cxlpod` start in a mount namespace of its own, after `script` has run there.
    pub fn after(mut self, script: &str) -> Self {
        let script = format!("{script}; exec \"$@\"");
        let unshare = [
            "unshare",
            "--map-root-user",
            "--mount",
            "sh",
            "-ec",
            &script,
            "sh",
        ];
        self.launcher.splice(..0, unshare.map(OsString::from));
        self
    }

    /// Has `cxlpod` start through `wrapper`, a command that is split at spaces.
    #[allow(dead_code, reason = "only the soak needs it")]
    pub fn through(mut self, wrapper: &str) -> Self {
        let words = wrapper.split_whitespace().map(OsString::from);
        self.launcher.splice(..0, words);
        self
    }

    /// Has `cxlpod` run as a user who is not root, and who owns what the sandbox holds so far.
    pub fn unprivileged(mut self) -> Self {
        if !rustix::process::geteuid().is_root() {
            return self;
        }
        let cache = cxlpod_images::Cache::locate().unwrap();
        let mut copy = Command::new("sh");
        let script = r#"mkdir cache; find "$0" -mindepth 1 -maxdepth 1 ! -name tests -exec cp -at cache {} +
            [ -z "$CXLPOD_KERNEL_SOURCE" ] || cp "$CXLPOD_KERNEL_SOURCE" linux.tar
            cp "$1" cxlpod; chown -R 65534:65534 ."#;
        copy.current_dir(self.path("")).args(["-ec", script]);
        Process::start(copy.arg(cache.path()).arg(&self.launcher[0]))
            .finish()
            .assert_clean();
        let cache = format!("CXLPOD_CACHE={}", self.path("cache").display());
        let setpriv = [
            "setpriv",
            "--reuid=65534",
            "--regid=65534",
            "--clear-groups",
            "env",
            &cache,
        ];
        self.launcher = setpriv.map(OsString::from).into();
        if self.path("linux.tar").exists() {
            self.launcher
                .push("CXLPOD_KERNEL_SOURCE=../linux.tar".into());
        }
        self.launcher.push("../cxlpod".into());
        self
    }

    /// A path under the sandbox, such as `store/file`.
    pub fn path(&self, relative: &str) -> PathBuf {
        self.root.path().join(relative)
    }

    /// `cxlpod` with these arguments, which are split at spaces.
    pub fn cxlpod(&self, arguments: &str) -> Command {
        let mut command = Command::new(&self.launcher[0]);
        command.args(&self.launcher[1..]);
        command.current_dir(self.path("work"));
        command.env("TMPDIR", self.path("tmp"));
        command.env("XDG_RUNTIME_DIR", self.path("run"));
        // The tests expect the nodes' programs to speak English.
        command.env("LC_ALL", "C");
        command.args(arguments.split_whitespace());
        command
    }

    /// A program that has `cxlpod` on its `PATH`, and finds the sandbox's pod.
    pub fn on_host(&self, program: impl AsRef<OsStr>) -> Command {
        let ours = PathBuf::from(programs::cxlpod()).with_file_name("");
        let mut command = Command::new(program);
        command
            .current_dir(self.path("work"))
            .env("PATH", programs::path_with(&ours));
        command.env("XDG_RUNTIME_DIR", self.path("run"));
        command
    }

    /// `cxlpod run` of a shell script, on the sandbox's store.
    pub fn script(&self, options: &str, script: impl AsRef<OsStr>) -> Command {
        let mut command = self.cxlpod("run --store ../store --stats ../stats.json");
        command.args(options.split_whitespace());
        command.args(["--", "sh", "-ec"]).arg(script);
        command
    }

    /// Runs a script that must succeed in silence on stderr, and leave nothing behind.
    pub fn run(&self, options: &str, script: &str) -> Finished {
        let finished = Process::start(&mut self.script(options, script)).finish();
        finished.assert_clean();
        self.assert_nothing_is_left();
        finished
    }

    /// Runs a script on the machine whose KVM the pods use, which may be the carrier, with `cxlpod`
    /// as `$0`. The test is started a second time for that, and must begin with [`serve_script`].
    pub fn beside_kvm(&self, script: &str) -> Finished {
        let mut test = Command::new(env::current_exe().unwrap());
        test.args([
            "--exact",
            thread::current().name().unwrap(),
            "--nocapture",
            "--include-ignored",
        ]);
        test.current_dir(self.path("work")).env(SCRIPT, script);
        Process::start(test.env("TMPDIR", self.path("tmp"))).finish()
    }

    pub fn assert_nothing_is_left(&self) {
        let left: Vec<_> = fs::read_dir(self.path("tmp")).unwrap().collect();
        assert!(left.is_empty(), "temporary files are left: {left:?}");
        assert_eq!(self.processes(), [], "processes are left");
    }

    /// The processes that were started in the sandbox's working folder, by number and name.
    fn processes(&self) -> Vec<(i32, String)> {
        let work = self.path("work").canonicalize().unwrap();
        let processes = fs::read_dir("/proc").unwrap().filter_map(|entry| {
            let process = entry.ok()?.path();
            let pid = process.file_name()?.to_str()?.parse().ok()?;
            let is_ours = fs::read_link(process.join("cwd")).ok()? == work;
            Some((
                pid,
                fs::read_to_string(process.join("comm"))
                    .ok()
                    .filter(|_| is_ours)?,
            ))
        });
        processes.collect()
    }

    /// The bytes of guests' RAM and pools that the sandbox's processes have.
    pub fn shared_memory(&self) -> u64 {
        let kibibytes = self.processes().into_iter().filter_map(|(pid, _)| {
            let status = fs::read_to_string(format!("/proc/{pid}/status")).ok()?;
            status
                .split_once("RssShmem:")?
                .1
                .split_whitespace()
                .next()?
                .parse::<u64>()
                .ok()
        });
        kibibytes.sum::<u64>() << 10
    }

    /// Sends `SIGKILL` to the process of the sandbox's pod that stays up.
    pub fn kill_pod(&self) {
        let home = self.path("run/cxlpod/default").canonicalize().unwrap();
        let has_home =
            |pid: &i32| fs::read_link(format!("/proc/{pid}/fd/0")).is_ok_and(|fd| fd == home);
        let pid = self
            .processes()
            .into_iter()
            .map(|(pid, _)| pid)
            .find(has_home)
            .unwrap();
        // SAFETY: no memory is involved.
        assert_eq!(unsafe { libc::kill(pid, libc::SIGKILL) }, 0);
    }

    /// What the last script's `--stats` wrote.
    pub fn stats(&self) -> serde_json::Value {
        serde_json::from_slice(&fs::read(self.path("stats.json")).unwrap()).unwrap()
    }

    /// Runs the probe on the host, in the store.
    pub fn probe(&self, arguments: &str) {
        let mut probe = Command::new(programs::probe());
        probe
            .current_dir(self.path("store"))
            .args(arguments.split_whitespace());
        Process::start(&mut probe).finish().assert_clean();
    }
}

/// Returns at once, unless this process was started by [`Sandbox::beside_kvm`].
pub fn serve_script() {
    let Some(script) = env::var_os(SCRIPT) else {
        return;
    };
    if !programs::is_stock_host()
        && let Some(code) = ensure_kvm(Accel::Auto, &Needs::new(PodConfig::default())).unwrap()
    {
        std::process::exit(code.into());
    }
    let mut shell = Command::new("sh");
    shell.arg("-ec").arg(script);
    panic!("{}", shell.arg(programs::cxlpod()).exec());
}

/// A counter of the whole pod, such as `/store/read_bytes`.
pub fn counter(stats: &serde_json::Value, path: &str) -> u64 {
    let found = stats.pointer(path).and_then(serde_json::Value::as_u64);
    found.unwrap_or_else(|| panic!("{path} is not in {stats}"))
}

/// A counter of each node.
pub fn per_node(stats: &serde_json::Value, name: &str) -> Vec<u64> {
    let nodes = stats["nodes"].as_array().unwrap().iter();
    nodes.map(|node| node[name].as_u64().unwrap()).collect()
}
