//! What the VMM and a guest's agent say to each other, over a port of the virtio console.
//!
//! Both ends come from one build, so there are no versions. Paths and arguments are bytes.

pub mod accounts;
pub mod barrier;
pub mod cxl;
mod framing;
pub mod network;
pub mod tools;

use std::{fmt, io};

use borsh::{BorshDeserialize, BorshSerialize};

pub use framing::{receive, send};

/// The most bytes in one [`Input::Stdin`] or [`Output::Data`].
pub const CHUNK: usize = 16 << 10;

/// How many of a job's chunks may be unacknowledged in each direction. So a job that nobody reads
/// holds up itself, and never the channel.
pub const WINDOW: usize = 4;

/// The longest that a healthy agent is silent.
pub const HEARTBEAT: std::time::Duration = std::time::Duration::from_secs(1);

/// The virtio-fs tag of the host's programs.
pub const SYSTEM_TAG: &str = "system";

/// The virtio-fs tag of the store, for the kernel's own client.
pub const STORE_TAG: &str = "store";

/// An extended attribute of the root of a writable share, through which the agent ends a wait for a
/// lock when a signal comes. Reading it waits until the node has such waits, and gives two `u64` for
/// each: the request's number and the thread's ID. Setting it to a number ends that with `EINTR`.
pub const LOCK_WAITS: &str = "trusted.cxlpod.lock-waits";

/// The most threads of one node that may wait for locks in one share.
pub const MAX_LOCK_WAITS: usize = 256;

/// The virtio-fs tag of the host's whole file system, which only the carrier has.
pub const HOST_TAG: &str = "host";

/// Where the carrier has [`SYSTEM_TAG`]: on a file system that is its own, not the host's.
pub const CARRIER_SYSTEM: &str = "/dev/cxlpod-system";

/// Tells apart the commands that run in a guest at one time.
pub type JobId = u32;

/// A message to the agent.
#[derive(Clone, Debug, PartialEq, BorshSerialize, BorshDeserialize)]
pub enum Request {
    /// The first message, which is answered with [`Report::Done`] or [`Report::Failed`].
    SetUp(Role),
    /// Forget what is cached of the host's programs and current folder.
    Refresh,
    /// The host's clock has reached this many nanoseconds since 1970.
    Time(u64),
    /// Start a command.
    Start(JobId, Command),
    /// Something for a command that may still run.
    Job(JobId, Input),
    /// Put a device that has just been plugged in to its use, and answer as for `SetUp`.
    AddDevice(cxl::Device),
    /// Take a device out of use, and answer as for `SetUp`.
    RemoveDevice(cxl::Device),
    /// From now on, send a [`Report::Mapped`] for all code, and be quick to obey. Answer as for `SetUp`.
    Watch,
    /// Kill all programs.
    Kill,
    /// The same, and answer as for `SetUp` once they are gone.
    KillAndWait,
    /// End all programs, send [`Report::Unkept`], write out all dirty data, and answer as for `SetUp`.
    ShutDown,
    /// The last message.
    PowerOff,
}

/// What a guest is for.
#[derive(Clone, Debug, PartialEq, BorshSerialize, BorshDeserialize)]
pub enum Role {
    /// One host of a pod.
    Node(Node),
    /// The machine that a pod runs in.
    Carrier,
}

/// What a node needs to know.
#[derive(Clone, Debug, Default, PartialEq, BorshSerialize, BorshDeserialize)]
pub struct Node {
    /// Its number.
    pub index: u32,
    /// How many nodes the pod has.
    pub count: u32,
    /// Its CXL devices, with which comes a network. The benchmark's QEMU guests have neither.
    pub fabric: Option<Fabric>,
    /// The host's current folder.
    pub folder: Vec<u8>,
    /// What else it has of the host, at the same paths and besides the usual folders of programs.
    pub brought: Vec<Vec<u8>>,
    /// What services expect under `/run`, each after its parent.
    pub run_folders: Vec<Folder>,
    /// Whether the nodes run each other's commands, through `ssh`.
    pub has_ssh: bool,
    /// Whether [`network::GATEWAY`] leads out of the pod.
    pub has_gateway: bool,
    /// Whether it is to replace the files of `/etc` that hold passwords and rights.
    pub own_accounts: bool,
    /// A second place for `/dpc`, which would otherwise show the store behind the cache's back.
    pub store_alias: Option<Vec<u8>>,
    /// More of the host's folders, in the order in which to mount them.
    pub mounts: Vec<Mount>,
    /// For how many seconds the DPC client waits for an answer before it fails all calls.
    pub directory_timeout: u32,
}

/// An empty folder to make.
#[derive(Clone, Debug, PartialEq, BorshSerialize, BorshDeserialize)]
pub struct Folder {
    /// Its absolute path.
    pub path: Vec<u8>,
    /// Its permissions.
    pub mode: u32,
    /// Its user and its group.
    pub owner: (u32, u32),
}

/// A node's CXL devices.
#[derive(Clone, Debug, PartialEq, BorshSerialize, BorshDeserialize)]
pub struct Fabric {
    /// The peers, and then the pools and the expanders.
    pub devices: Vec<cxl::Device>,
}

/// A host folder that is a virtio-fs device of its own.
#[derive(Clone, Debug, PartialEq, BorshSerialize, BorshDeserialize)]
pub struct Mount {
    /// The device's tag.
    pub tag: String,
    /// The folder's absolute path on the device.
    pub within: Vec<u8>,
    /// Its absolute path in the node.
    pub target: Vec<u8>,
    /// What becomes of writes.
    pub access: Access,
}

/// What becomes of writes to a [`Mount`].
#[derive(Clone, Copy, Debug, PartialEq, BorshSerialize, BorshDeserialize)]
pub enum Access {
    /// They fail.
    Read,
    /// They reach the host.
    Write,
    /// They stay in a layer in the node's RAM.
    Private,
}

/// A program to run.
#[derive(Clone, Debug, Default, PartialEq, BorshSerialize, BorshDeserialize)]
pub struct Command {
    /// The program and its arguments.
    pub arguments: Vec<Vec<u8>>,
    /// Its whole environment.
    pub environment: Vec<(Vec<u8>, Vec<u8>)>,
    /// Its working directory.
    pub folder: Vec<u8>,
    /// What its standard input is.
    pub stdin: Stdin,
    /// Who runs it, if not root.
    pub user: Option<User>,
}

/// Who runs a command.
#[derive(Clone, Debug, PartialEq, BorshSerialize, BorshDeserialize)]
pub enum User {
    /// The node's user with this name or number.
    Named(Vec<u8>),
    /// A user of the host, whom the node's files may not list.
    Caller(Caller),
}

/// The user who has started cxlpod.
#[derive(Clone, Debug, Default, PartialEq, BorshSerialize, BorshDeserialize)]
pub struct Caller {
    /// The login name.
    pub name: Vec<u8>,
    /// The user id.
    pub uid: u32,
    /// The primary group.
    pub gid: u32,
    /// The other groups.
    pub groups: Vec<u32>,
    /// The home folder.
    pub home: Vec<u8>,
}

/// A command's standard input.
#[derive(Clone, Copy, Debug, Default, PartialEq, BorshSerialize, BorshDeserialize)]
pub enum Stdin {
    /// `/dev/null`.
    #[default]
    Null,
    /// A pipe that [`Input::Stdin`] feeds.
    Pipe,
    /// A terminal that [`Input::Stdin`] types on, and that is the command's output too.
    Terminal(WindowSize),
}

/// The size of a terminal.
#[derive(Clone, Copy, Debug, PartialEq, BorshSerialize, BorshDeserialize)]
pub struct WindowSize {
    /// Lines.
    pub rows: u16,
    /// Characters in a line.
    pub columns: u16,
}

/// One of a command's two outputs.
#[derive(Clone, Copy, Debug, PartialEq, BorshSerialize, BorshDeserialize)]
pub enum Stream {
    /// Standard output.
    Out,
    /// Standard error.
    Err,
}

/// A message for one command.
#[derive(Clone, Debug, PartialEq, BorshSerialize, BorshDeserialize)]
pub enum Input {
    /// A chunk of standard input. An empty one is its end.
    Stdin(Vec<u8>),
    /// One chunk of output has been passed on.
    Acknowledge,
    /// Nobody reads this output any more.
    Close(Stream),
    /// The terminal has a new size.
    Resize(WindowSize),
    /// A signal for the command's process group.
    Signal(i32),
    /// The oldest wait at the barrier is over: all have come, or this node never will.
    Barrier(Result<(), u32>),
}

/// A message from the agent. Whatever runs in a node could have forged it.
#[derive(Clone, Debug, PartialEq, BorshSerialize, BorshDeserialize)]
pub enum Report {
    /// The guest's kernel still runs programs.
    Heartbeat,
    /// Setting up or shutting down has succeeded.
    Done,
    /// Setting up or shutting down has failed, for this reason.
    Failed(Failure),
    /// Something from a command.
    Job(JobId, Output),
    /// A program has mapped code.
    Mapped(Mapping),
    /// Programs have changed files in the private layer of the current folder.
    Unkept(Unkept),
}

/// Changes that end with a node.
#[derive(Clone, Debug, PartialEq, BorshSerialize, BorshDeserialize)]
pub struct Unkept {
    /// One of the files, relative to the current folder.
    pub first: Vec<u8>,
    /// How many more there are.
    pub others: u64,
}

/// Code in some process.
#[derive(Clone, Debug, PartialEq, BorshSerialize, BorshDeserialize)]
pub struct Mapping {
    /// Its address.
    pub start: u64,
    /// How many bytes.
    pub len: u64,
    /// Where they are in the file.
    pub offset: u64,
    /// The file's path in the node.
    pub path: Vec<u8>,
}

/// Why the agent could not do what it was asked.
#[derive(Clone, Debug, PartialEq, BorshSerialize, BorshDeserialize)]
pub enum Failure {
    /// The kernel does not take the DPC module, for this reason. It may still do without.
    LoadDpc(String),
    /// Anything else, in words for the user.
    Other(String),
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        Self::Other(error.to_string())
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::LoadDpc(reason) => write!(f, "cannot load DPC: {reason}"),
            Self::Other(message) => f.write_str(message),
        }
    }
}

/// A message from one command.
#[derive(Clone, Debug, PartialEq, BorshSerialize, BorshDeserialize)]
pub enum Output {
    /// A chunk of output.
    Data(Stream, Vec<u8>),
    /// One chunk of input has been passed on.
    Acknowledge,
    /// A program waits at the barrier.
    Barrier,
    /// The last message: the command has ended in this way.
    Exited(Status),
    /// The last message: the command could not be started, with this `errno`.
    NotStarted(i32),
    /// The last message: the node does not know the command's user.
    NoSuchUser,
}

/// How a command ended.
#[derive(Clone, Copy, Debug, PartialEq, BorshSerialize, BorshDeserialize)]
pub enum Status {
    /// It exited with this code.
    Code(u8),
    /// This signal killed it.
    Signal(u8),
}

impl Status {
    /// The status as a shell gives it.
    pub fn code(self) -> u8 {
        match self {
            Self::Code(code) => code,
            Self::Signal(signal) => 128 | signal,
        }
    }
}
