//! What a command and the pod's process say to each other. A connection carries one order.

use borsh::{BorshDeserialize, BorshSerialize};
use cxlpod_protocol::{Stream, WindowSize};

use crate::base::error::Error;
use crate::job::Outcome;
use crate::pod::{DeviceOrder, NodeAction};

/// Comes first on every connection, since a pod may outlive the program that started it. It changes
/// with any message but [`Order::Down`] and its answer.
pub(super) const VERSION: u32 = 4;

/// The variables that name a shell's Python environment. A pod has the one that it was started in.
pub(super) const ACTIVE_ENVIRONMENTS: [&str; 2] = ["VIRTUAL_ENV", "CONDA_PREFIX"];

#[derive(BorshSerialize, BorshDeserialize)]
pub(super) enum Order {
    Down,
    Status,
    Node(NodeAction, usize),
    Device(DeviceOrder),
    Topology,
    Exec(Exec),
    /// A node, and an absolute path.
    Dump(usize, Vec<u8>),
}

#[derive(BorshSerialize, BorshDeserialize)]
pub(super) struct Exec {
    pub command: Vec<Vec<u8>>,
    pub on: Option<Vec<usize>>,
    pub timeout_ms: Option<u64>,
    pub environment: Vec<[Vec<u8>; 2]>,
    pub folder: Option<Vec<u8>>,
    pub terminal: Option<(Vec<u8>, WindowSize)>,
    /// Within it, no name stands for the caller.
    pub user: Option<Option<Vec<u8>>>,
    pub fail_fast: bool,
    pub names_failures: bool,
    /// The values that the caller has for [`ACTIVE_ENVIRONMENTS`].
    pub active: [Option<Vec<u8>>; 2],
}

/// What may follow [`Order::Exec`].
#[derive(BorshSerialize, BorshDeserialize)]
pub(super) enum Followup {
    /// The chunk that was asked for. An empty one is the end.
    Stdin(Vec<u8>),
    Stop(i32),
    Resize(WindowSize),
}

#[derive(BorshSerialize, BorshDeserialize)]
pub(super) enum Answer {
    /// The last message, unless it is one of the next three. It has warnings for the user.
    Done(Vec<String>),
    Failed(Failure),
    /// The counters or the topology, as JSON.
    Status(String),
    Ended(Outcome),
    Output(Stream, Vec<u8>),
    WantStdin,
}

/// An [`Error`] on its way.
#[derive(BorshSerialize, BorshDeserialize)]
pub(super) struct Failure {
    message: String,
    exit_code: u8,
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        let (message, exit_code) = (error.to_string(), error.exit_code());
        Self { message, exit_code }
    }
}

impl From<Failure> for Error {
    fn from(Failure { message, exit_code }: Failure) -> Self {
        match exit_code {
            2 => Self::BadOption(message),
            126 | 127 => Self::BadCommand { message, exit_code },
            129.. => Self::Stopped((exit_code - 128).into()),
            _ => Self::Host(message),
        }
    }
}
