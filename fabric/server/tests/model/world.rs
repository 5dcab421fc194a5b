//! A state of the whole pod, and all that can happen in it.

use cxlpod_directory::{FileId, NodeId};
use cxlpod_server::{Errno, Io, Policy, Reply, Server};
use cxlpod_wire::Request;

use crate::expected::Expected;
use crate::guest::*;
use crate::jobs::{Job, Task};
use crate::ram::*;
use crate::store::{Running, StoredFile};

/// The ticket of an urgent request.
const URGENT: usize = TASKS;

#[derive(Clone, Hash)]
pub struct World {
    pub server: Server<Ram>,
    pub policy: Policy,
    pub guests: [Guest; NODES],
    pub store: [StoredFile; FILES],
    pub is_full: bool,
    pub has_store_failed: bool,
    pub running: Vec<Running>,
    pub expected: [Expected; FILES],
    urgent_reply: Option<Result<Reply, Errno>>,
}

/// What the nodes and the workers do by themselves, sooner or later.
#[derive(Clone, Copy, Debug)]
pub enum Duty {
    Step(usize, usize),
    Receive(usize),
    Answer(usize),
    SendEvictions(usize),
    TakeEffect(usize),
    Complete(usize),
}

/// What may happen, or never.
#[derive(Clone, Debug, PartialEq)]
pub enum Chance {
    /// A node's program starts a job on a file.
    Start(usize, usize, Job),
    WriteBack(usize, usize),
    /// With a node, a file and a page.
    Reclaim(usize, usize, usize),
    Pin(usize, usize, usize),
    Unpin(usize),
    Tick,
    Kill(usize),
    CutPower(usize),
    Restart(usize),
    SetFull(bool),
    /// The oldest order that has not taken effect fails.
    FailOrder,
    /// The host gives a file new data of some size.
    Edit(usize, usize),
    NoticeEdit(usize),
    Delete(usize),
}

impl World {
    /// The first file has a page and a half, and the second is empty.
    pub fn new(policy: Policy) -> Self {
        let ram = Ram {
            frames: [[JUNK; 2]; FRAMES],
            ..Ram::default()
        };
        let mut world = Self {
            server: Server::new(ram, NODES, FRAMES_PER_NODE as u32, policy),
            policy,
            guests: Default::default(),
            store: Default::default(),
            is_full: false,
            has_store_failed: false,
            running: Vec::new(),
            expected: Default::default(),
            urgent_reply: None,
        };
        world.host_edits(0, 3);
        world.store[0].has_block[0] = true;
        world
    }

    /// Whether a request about `file` has any reason to fail.
    pub fn may_fail(&self, file: usize) -> bool {
        self.has_store_failed || self.expected[file].may_be_damaged
    }

    pub fn duties(&self, duties: &mut Vec<Duty>) {
        duties.clear();
        for (node, guest) in self.guests.iter().enumerate() {
            if self.server.nodes.is_dead[node] {
                continue;
            }
            let slots = (0..TASKS).filter(|&slot| self.may_step(node, slot));
            duties.extend(slots.map(|slot| Duty::Step(node, slot)));
            let has_room = |slot: usize| guest.tasks[slot].is_none();
            let notice = guest.notice.as_ref();
            let notice = notice.filter(|it| Self::task_for(&it.0).is_none_or(has_room));
            duties.extend(notice.map(|_| Duty::Receive(node)));
            duties.extend(guest.has_to_answer().then_some(Duty::Answer(node)));
            duties.extend(guest.has_to_evict().then_some(Duty::SendEvictions(node)));
        }
        duties.extend(
            self.running
                .iter()
                .enumerate()
                .map(|(at, it)| match it.report {
                    None => Duty::TakeEffect(at),
                    Some(_) => Duty::Complete(at),
                }),
        );
    }

    pub fn describe(&self, duty: Duty) -> String {
        match duty {
            Duty::Step(node, slot) => {
                let Task {
                    file,
                    job,
                    sent,
                    reply,
                    ..
                } = self.guests[node].tasks[slot].as_ref().unwrap();
                format!("node {node}, file {file}: {job:?} after {sent:?} {reply:?}")
            }
            Duty::Receive(node) => format!("node {node} gets {:?}", self.guests[node].notice),
            Duty::TakeEffect(at) | Duty::Complete(at) => {
                let order = &self.running[at].order;
                format!("{duty:?}: {:?} {:?}", order.file, order.io)
            }
            _ => format!("{duty:?}"),
        }
    }

    pub fn perform(&mut self, duty: Duty) {
        match duty {
            Duty::Step(node, slot) => self.step(node, slot),
            Duty::Receive(node) => self.receive(node),
            Duty::Answer(node) => self.answer(node),
            Duty::SendEvictions(node) => self.send_evictions(node),
            Duty::TakeEffect(at) => self.take_effect(at, false),
            Duty::Complete(at) => self.complete(at),
        }
        self.check();
    }

    /// Does nothing if it cannot happen now.
    pub fn happen(&mut self, chance: Chance) {
        let is_dead = self.server.nodes.is_dead;
        match chance {
            Chance::Start(node, file, job) if !is_dead[node] => {
                self.guests[node].tasks[PROGRAM].get_or_insert(Task::new(file, job));
            }
            Chance::WriteBack(node, file) if self.guests[node].inodes[file].is_attached => {
                self.guests[node].tasks[FLUSHER].get_or_insert(Task::new(file, Job::WriteBack));
            }
            Chance::Reclaim(node, file, index) if !is_dead[node] => {
                let guest = &self.guests[node];
                if guest.inodes[file].pages[index].is_some_and(|it| !guest.is_pinned(it.frame)) {
                    self.remove(node, file, index);
                }
            }
            Chance::Pin(node, file, index) => {
                let guest = &mut self.guests[node];
                guest.pin = guest
                    .pin
                    .or(guest.inodes[file].pages[index].map(|it| (it.frame, 2)));
            }
            Chance::Unpin(node) => self.unpin(node),
            Chance::Tick => self.tick(),
            Chance::Kill(node) | Chance::CutPower(node) if !is_dead[node] => {
                self.server.nodes.is_dead[node] = true;
                if chance == Chance::Kill(node) {
                    self.server.fail(NodeId::new(node));
                } else {
                    self.expect_power_cut(node);
                    self.server.cut_power(NodeId::new(node));
                }
                self.server.nodes.is_allowed[node] = [false; FRAMES];
            }
            Chance::Restart(node) if is_dead[node] => self.restart(node),
            Chance::SetFull(is_full) => {
                (self.is_full, self.has_store_failed) = (is_full, self.has_store_failed | is_full);
            }
            Chance::FailOrder => {
                if let Some(at) = self.running.iter().position(|it| it.report.is_none()) {
                    self.has_store_failed = true;
                    self.take_effect(at, true);
                }
            }
            // The store cannot tell an edit from its own change while that is under way.
            Chance::Edit(file, size) if self.running.is_empty() => self.host_edits(file, size),
            Chance::NoticeEdit(file) if self.store[file].is_edited => self.notice_edit(file),
            Chance::Delete(file) => {
                self.store[file].is_deleted = true;
                self.server.deleted(FileId(file as u64), u64::MAX);
            }
            _ => {}
        }
        self.take_output();
        self.check();
    }

    /// A second passes, after which an owner evicts again what it had to keep.
    fn tick(&mut self) {
        for frame in self.guests.iter_mut().flat_map(|guest| &mut guest.own) {
            if *frame == Own::Kept {
                *frame = Own::Removed { is_dirty: false };
            }
        }
        self.server.tick();
    }

    fn restart(&mut self, node: usize) {
        let has_rejoined = self.server.rejoin(NodeId::new(node));
        self.take_output();
        if has_rejoined {
            (0..FRAMES)
                .filter(|&it| owner(it) == node)
                .for_each(|frame| self.free(frame));
            let Guest { writes, .. } = self.guests[node];
            self.guests[node] = Guest {
                writes,
                ..Guest::default()
            };
            self.server.nodes.words[node] = Default::default();
            self.server.nodes.is_dead[node] = false;
        }
    }

    pub fn send(&mut self, ticket: Ticket, file: usize, request: Request) {
        let (node, file) = (NodeId::new(ticket.0), FileId(file as u64));
        self.server.request(ticket, node, file, request);
    }

    /// Makes a request that must be answered at once.
    pub fn ask(&mut self, node: usize, file: usize, request: Request) -> Result<Reply, Errno> {
        self.send((node, URGENT), file, request);
        self.take_output();
        self.urgent_reply.take().expect("an urgent request waits")
    }

    /// The same, and it must succeed.
    pub fn tell(&mut self, node: usize, file: usize, request: Request) {
        self.ask(node, file, request).unwrap();
    }

    /// Passes on what the server has for the nodes and the workers.
    pub fn take_output(&mut self) {
        self.settle_doomed();
        let files = |world: &Self| world.expected.each_ref().map(|expected| expected.file);
        let before = files(self);
        while let Some((ticket, reply)) = self.server.next_reply() {
            if ticket.1 == URGENT {
                self.urgent_reply = Some(reply);
                continue;
            }
            self.expect_effect(ticket, &reply);
            let task = self.guests[ticket.0].tasks[ticket.1].as_mut().unwrap();
            assert!(task.reply.replace(reply).is_none(), "two replies");
        }
        let after_replies = files(self);
        while let Some(order) = self.server.next_order() {
            self.check_alone(order.file, &order.io);
            if let (Io::Merge(pending), Some(&ticket)) = (&order.io, order.ticket()) {
                self.expect_merge_in_place(ticket, pending);
                self.allow_either_order(before, after_replies);
            }
            self.running.push(Running {
                order,
                report: None,
            });
        }
        for (node, guest) in self.guests.iter_mut().enumerate() {
            if guest.notice.is_none() && self.server.has_notice(NodeId::new(node)) {
                guest.notice = Some(self.server.next_notice(NodeId::new(node)).unwrap());
            }
        }
        while let Some(FileId(file)) = self.server.next_clash() {
            assert!(
                self.expected[file as usize].was_edited,
                "a clash with no edit"
            );
        }
    }

    /// Lets the nodes and the workers go on with no more bad luck. Every job must
    /// end, and then every node evicts every file.
    pub fn finish(&mut self) {
        let (mut duties, mut rng) = (Vec::new(), fastrand::Rng::with_seed(0));
        self.is_full = false;
        (0..NODES).for_each(|node| self.unpin(node));
        for turn in 0..2000 {
            self.duties(&mut duties);
            // Time passes too, or a node that asks for a page again and again could do so for ever.
            if !duties.is_empty() && turn % 64 != 63 {
                self.perform(duties[rng.usize(..duties.len())]);
                continue;
            }
            self.happen(Chance::Tick);
            (0..FILES).for_each(|file| self.happen(Chance::NoticeEdit(file)));
            let mut is_over = true;
            for node in 0..NODES {
                self.happen(Chance::Restart(node));
                let guest = &self.guests[node];
                let attached = guest.inodes.iter().position(|inode| inode.is_attached);
                is_over &= guest.tasks.iter().all(Option::is_none) && attached.is_none();
                is_over &= !self.server.nodes.is_dead[node];
                attached
                    .into_iter()
                    .for_each(|file| self.happen(Chance::Start(node, file, Job::Evict)));
            }
            self.duties(&mut duties);
            if is_over && duties.is_empty() {
                return self.check_end();
            }
        }
        let tasks = self.guests.each_ref().map(|guest| &guest.tasks);
        panic!("the pod is stuck: {tasks:?}");
    }
}
