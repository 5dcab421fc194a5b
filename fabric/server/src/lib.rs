//! The core of the DPC server: all that it decides, and nothing that it does.
//!
//! Like the [directory](cxlpod_directory) inside it, this is a pure state machine, with no thread,
//! no system call and no clock. So the code that ships is the code that the model checker runs.
//!
//! | In | Out |
//! |---|---|
//! | A node's [`request`](Server::request) | [`next_reply`](Server::next_reply) |
//! | The [`Report`] of an order, to [`complete`](Server::complete) | [`next_notice`](Server::next_notice) |
//! | A [`tick`](Server::tick) each second | [`next_order`](Server::next_order), for the store |
//! | A node's [failure](Server::fail), or a [change by the host](Server::host_changed) | |
//!
//! The nodes' RAM is behind the trait [`Nodes`]. Every request may come from a hostile node.
//!
//! Each module is one part of the server. It keeps its own state, which no other module can see.

mod attributes;
mod calls;
mod cells;
mod counters;
mod events;
mod failure;
mod fencing;
mod files;
mod host_changes;
mod leases;
mod locks;
mod nodes;
mod notices;
mod orders;
mod pages;
mod patches;
mod requests;
mod rounds;
mod sizes;
mod space;
mod write_back;
mod writers;

use std::collections::BTreeSet;

use cxlpod_directory::{Directory, FileId, LockTable, Migration, Task};

pub use attributes::Cached;
pub use calls::Reply;
pub use counters::{Access, Activity};
pub use events::FileEvent;
pub use host_changes::HostChange;
pub use nodes::Nodes;
pub use orders::{Io, Order, Report};
pub use rustix::io::Errno;

/// How the nodes behave. The default is strong mode.
#[derive(Clone, Copy, Debug, Default, Hash)]
pub struct Policy {
    /// A write that misses stays in its node until that merges it.
    pub relaxed: bool,
    /// A node stores only to its own frames, and only while no peer maps them.
    pub dirty_local: bool,
    /// A node spins for a reply before it sleeps, and its device for the next request. That pays
    /// only if no other vCPU needs the core.
    pub poll: bool,
    /// A node tracks sequential streams.
    pub streams: bool,
    /// A node reports the pages that it uses.
    pub samples: bool,
    /// What the directory does about those.
    pub migration: Migration,
}

/// The server of one pod.
#[derive(Clone, Hash)]
pub struct Server<N: Nodes> {
    /// What it sees of the nodes.
    pub nodes: N,
    policy: Policy,
    directory: Directory,
    calls: calls::Calls<N::Ticket>,
    orders: orders::Orders<N::Ticket>,
    write_backs: write_back::WriteBacks<N::Ticket>,
    rounds: rounds::Rounds<N::Ticket>,
    files: files::Files,
    attached: cells::Attached,
    attributes: attributes::Attributes,
    writers: writers::Writers,
    events: events::Events,
    space: space::Space,
    leases: leases::Leases,
    patches: patches::Patches,
    locks: LockTable,
    deletions: notices::Deletions,
    host_changes: host_changes::HostChanges<N::Ticket>,
    damage: failure::Damage,
    fencing: fencing::Fencing,
    counters: counters::Counters,
    /// Files whose write-back, reload or closing may be able to go on.
    to_advance: BTreeSet<FileId>,
}

impl<N: Nodes> Server<N> {
    /// An empty cache for `count` nodes. Node `n` has the frames from `n * frames_per_node` on.
    pub fn new(nodes: N, count: usize, frames_per_node: u32, policy: Policy) -> Self {
        let directory = Directory::new(count, frames_per_node).with_migration(policy.migration);
        Self {
            nodes,
            policy,
            directory: match policy.dirty_local {
                true => directory.with_dirty_pages_local(),
                false => directory,
            },
            calls: calls::Calls::new(count),
            orders: Default::default(),
            write_backs: Default::default(),
            rounds: Default::default(),
            files: Default::default(),
            attached: Default::default(),
            attributes: Default::default(),
            writers: Default::default(),
            events: Default::default(),
            space: space::Space::new(frames_per_node),
            leases: Default::default(),
            patches: Default::default(),
            locks: Default::default(),
            deletions: Default::default(),
            host_changes: Default::default(),
            damage: Default::default(),
            fencing: Default::default(),
            counters: counters::Counters::new(count),
            to_advance: BTreeSet::new(),
        }
    }

    /// Who owns and who maps each page.
    pub fn directory(&self) -> &Directory {
        &self.directory
    }

    /// A second has passed.
    pub fn tick(&mut self) {
        self.age_debts();
        self.deletions.hurry();
        self.calls.age_parked();
        self.directory.evict_abandoned();
        self.retry_failed_write_backs();
        self.catch_up();
    }

    /// Does all that needs neither a node nor the store. Every input ends with this.
    fn catch_up(&mut self) {
        loop {
            if let Some((call, event)) = self.calls.next_ready() {
                self.run(call, event);
            } else if let Some(task) = self.directory.next_task() {
                match task {
                    Task::WriteBack(id) => self.start_write_back(id),
                    Task::EndRound(id) => self.end_round(id),
                    Task::ReportLoss(id) => self.note_damage(id),
                }
            } else if self.directory.take_progress() {
                self.calls.wake_all();
            } else if let Some(id) = self.to_advance.pop_first() {
                self.advance_write_back(id);
                self.advance_reload(id);
                self.close_if_unused(id);
            } else {
                return;
            }
        }
    }
}
