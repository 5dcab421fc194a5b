//! What the agent does for the VMM when it is run as a command: the first argument of each.

/// Where a node has the agent.
pub const AGENT: &str = "/usr/local/bin/cxlpod";

/// The same for root, whatever a guest has mounted since. Such a job never has a barrier.
pub const INIT: &str = "/proc/1/exe";

/// In the carrier: join input and output to the abstract socket that the next argument names.
pub const RELAY: &str = "relay";

/// The socket at which a pod in the carrier takes orders.
pub const CONTROL_SOCKET: &str = "cxlpod";

/// The socket at which it takes connections from the host's network. A relay waits for this one.
pub const NETWORK_SOCKET: &str = "cxlpod-network";

/// The socket at which it hears of the host's changes to its store. A relay waits for this one too.
pub const CHANGES_SOCKET: &str = "cxlpod-changes";

/// The socket at which it takes debuggers' connections, and for which a relay also waits.
pub const DEBUGGER_SOCKET: &str = "cxlpod-debugger";

/// Join input and output to the node's TCP port that the next argument names.
pub const CONNECT: &str = "connect";

/// Write the files that the other arguments name to the output.
pub const SEND: &str = "send-files";

/// Read them from the input. The arguments are their names, and then the destination.
pub const RECEIVE: &str = "receive-files";
