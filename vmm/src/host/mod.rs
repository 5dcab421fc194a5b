//! What the machine that we run on can give.

pub(crate) mod in_carrier;
mod kvm;
mod memory;
pub(crate) mod run_folders;
pub(crate) mod runtime_folder;

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::{env, fmt, fs};

use cxlpod_protocol::{Caller, accounts};
use rustix::process::{Resource, getrlimit, setrlimit};
use serde::{Deserialize, Serialize};

use crate::base::size::Size;
use in_carrier::MACHINE_VARIABLE;
pub use in_carrier::accelerator;
pub use kvm::Kvm;
pub(crate) use memory::{RESERVE, available_memory, memory, out_of_memory, real_memory, resident};

/// The real machine, even as seen from the carrier: what a measurement must name.
#[derive(Clone, Debug, Deserialize, Serialize)]
#[non_exhaustive]
pub struct Machine {
    /// `kvm` or `carrier`.
    pub accel: String,
    /// The CPU's model.
    pub cpu: String,
    /// The cores that we may use.
    pub cores: usize,
    /// The memory that we may use.
    pub memory_bytes: u64,
    /// The kernel's release.
    pub kernel: String,
}

impl Machine {
    /// Describes this one.
    pub fn this() -> Self {
        let told = env::var(MACHINE_VARIABLE).ok();
        let outside = told.and_then(|json| serde_json::from_str(&json).ok());
        let machine = outside.unwrap_or_else(|| Self {
            accel: String::new(),
            cpu: cpu_info("model name"),
            cores: cores(),
            memory_bytes: memory().unwrap_or_default(),
            kernel: rustix::system::uname().release().to_string_lossy().into(),
        });
        let accel = accelerator().to_owned();
        Self { accel, ..machine }
    }
}

impl fmt::Display for Machine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (cpu, cores, memory) = (&self.cpu, self.cores, Size(self.memory_bytes));
        write!(
            f,
            "{cpu}, {cores} cores, {memory} of memory; accelerator: {}",
            self.accel
        )
    }
}

/// One field of the first CPU.
pub(crate) fn cpu_info(field: &str) -> String {
    let cpus = fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
    let mut fields = cpus.lines().filter_map(|line| line.split_once(':'));
    let found = fields.find(|(name, _)| name.trim() == field);
    found.unwrap_or_default().1.trim().to_owned()
}

/// The variable that tells a program on whose behalf it runs as root. git, for one, then trusts that
/// user's files. In the carrier it is inherited, as it is after `sudo`.
pub(crate) fn caller() -> Option<(OsString, OsString)> {
    const VARIABLE: &str = "SUDO_UID";
    let user = match rustix::process::geteuid().as_raw() {
        0 => env::var_os(VARIABLE)?,
        user => user.to_string().into(),
    };
    Some((VARIABLE.into(), user))
}

/// The user of this process. Their name is in the environment if no file has it.
pub(crate) fn account() -> Caller {
    let uid = rustix::process::getuid().as_raw();
    let passwd = fs::read("/etc/passwd").unwrap_or_default();
    let listed = accounts::find(&passwd, b"", accounts::User::Id(uid));
    let name = (listed.as_ref().map(|it| it.name.clone())).or_else(|| env::var_os("USER"));
    let home = env::var_os("HOME").or(listed.map(|it| it.home.into()));
    // Either may have to go into a line of /etc/passwd.
    let field = |text: Option<OsString>, default: String| {
        let fits = |it: &Vec<u8>| !it.is_empty() && !it.iter().any(|it| b":\n".contains(it));
        (text.map(OsString::into_vec).filter(fits)).unwrap_or(default.into())
    };
    let groups = rustix::process::getgroups().unwrap_or_default();
    Caller {
        name: field(name, format!("user{uid}")),
        uid,
        gid: rustix::process::getgid().as_raw(),
        groups: groups.into_iter().map(|it| it.as_raw()).collect(),
        home: field(home, "/".into()),
    }
}

pub(crate) fn cores() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}

/// Takes all the descriptors that we may have. A store sizes its cache of them by the limit.
pub(crate) fn raise_descriptor_limit() {
    let mut limit = getrlimit(Resource::Nofile);
    limit.current = limit.maximum;
    // The lower limit is enough, only slower.
    let _ = setrlimit(Resource::Nofile, limit);
}
