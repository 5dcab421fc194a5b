//! The nodes of a pod through their lives: booting, pausing, failing and coming back.

use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::time::{Duration, Instant};

use cxlpod_coherence::Order;
use cxlpod_protocol::{Request, Role};
use cxlpod_virtio_fs_dpc::dpc::Dpc;
use parking_lot::{Mutex, MutexGuard};

use super::{NodeState, debugging};
use crate::base::error::{BootError, Error, Result};
use crate::base::event::TICK;
use crate::base::stop::Stop;
use crate::link::Link;
use crate::vm::{Fabric, Node};

/// The server looks at the nodes' debts once a second, so it fences one up to this much too late.
const FENCING_DELAY: Duration = Duration::from_secs(3);

pub(super) struct Members {
    slots: Vec<Mutex<Slot>>,
    pub fabric: Fabric,
    /// What each node is told when it boots, but for its number and its devices.
    role: cxlpod_protocol::Node,
    /// Held while a node is stopped, cleared up after or started.
    turn: Mutex<()>,
    takes_debuggers: Mutex<bool>,
}

struct Slot {
    /// Gone once the node has been stopped.
    node: Option<Node>,
    link: Arc<Link>,
    state: NodeState,
    /// Those of its earlier lives.
    device_exits: u64,
    /// What its kernel had warned of, the first time that it was killed after a warning.
    warned: Option<String>,
}

impl Members {
    pub fn start(fabric: Fabric, role: cxlpod_protocol::Node) -> Result<Self> {
        let count = fabric.config.nodes;
        let nodes = Node::start_all(&fabric, 0..count)?;
        let slots = nodes.into_iter().map(|node| Slot {
            link: node.link.clone(),
            node: Some(node),
            state: NodeState::Booting,
            device_exits: 0,
            warned: None,
        });
        let members = Self {
            slots: slots.map(Mutex::new).collect(),
            fabric,
            role,
            turn: Mutex::new(()),
            takes_debuggers: true.into(),
        };
        (0..count).for_each(|index| members.set_up(index));
        Ok(members)
    }

    /// Waits for the boot of the nodes that do not wait for a debugger.
    pub fn await_others(&self, stop: &Stop) -> Result<(), BootError> {
        let others = (0..self.count()).filter(|&it| !self.fabric.config.waits_for_gdb(it));
        others
            .clone()
            .try_for_each(|index| self.await_ready(index, stop))?;
        Ok(self.follow(others)?)
    }

    /// Waits for the boot of the rest, which their debuggers may let go in any order.
    pub fn await_debugged(&self, stop: &Stop) -> Result<(), BootError> {
        let debugged = (0..self.count()).filter(|&it| self.fabric.config.waits_for_gdb(it));
        std::thread::scope(|scope| {
            let waits = debugged.map(|index| scope.spawn(move || self.await_ready(index, stop)));
            let mut waits = Vec::from_iter(waits).into_iter();
            waits.try_for_each(|it| {
                it.join()
                    .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
            })
        })
    }

    /// A connection that no node takes is closed, which its debugger reports.
    pub fn debug(&self, index: usize, socket: UnixStream) -> Result<()> {
        let takes_debuggers = self.takes_debuggers.lock();
        let served = (*takes_debuggers && index < self.count())
            .then(|| self.with_node(index, |node| node.debug(&self.fabric, socket)));
        served.flatten().unwrap_or(Ok(()))
    }

    /// Sends all debuggers away for good. A node that has not booted has nothing to save, and is given up.
    pub fn end_debugging(&self) {
        *self.takes_debuggers.lock() = false;
        for index in (0..self.count()).filter(|_| self.fabric.config.gdb.is_some()) {
            if self.state(index) == NodeState::Booting {
                self.link(index).end("did not boot".to_owned());
            }
            self.with_node(index, Node::end_debugging);
        }
    }

    /// Has the plugin follow the nodes from now on. It learns which node a CPU of the carrier runs
    /// when that enters it, so none may be inside one meanwhile.
    fn follow(&self, mut running: impl Iterator<Item = usize> + Clone) -> Result<()> {
        let Some(plugin) = &self.fabric.extras.plugin else {
            return Ok(());
        };
        running.clone().try_for_each(|index| self.pause(index))?;
        plugin.tell(Order::Follow)?;
        running.try_for_each(|index| self.resume(index))
    }

    fn set_up(&self, index: usize) {
        let mut role = self.role.clone();
        role.index = index as u32;
        role.fabric = self.with_node(index, |node| node.cxl.at_boot());
        self.link(index).ask(&Request::SetUp(Role::Node(role)));
    }

    fn await_ready(&self, index: usize, stop: &Stop) -> Result<(), BootError> {
        let link = self.link(index);
        let ready = link.await_set_up(stop);
        if ready.is_err() {
            link.end("did not boot".to_owned());
            self.supervise_now();
        }
        ready?;
        link.limit_silence(Some(self.fabric.fence_timeout()));
        tracing::debug!(node = index, "ready");
        Ok(self.shift(index, NodeState::Booting, NodeState::Running, |_| {})?)
    }

    fn slot(&self, index: usize) -> MutexGuard<'_, Slot> {
        self.slots[index].lock()
    }

    /// The node is not stopped meanwhile. None if it has been.
    pub fn with_node<T>(&self, index: usize, act: impl FnOnce(&Node) -> T) -> Option<T> {
        self.slot(index).node.as_ref().map(act)
    }

    pub fn count(&self) -> usize {
        self.slots.len()
    }

    pub fn link(&self, index: usize) -> Arc<Link> {
        self.slot(index).link.clone()
    }

    pub fn state(&self, index: usize) -> NodeState {
        match &*self.slot(index) {
            slot if slot.node.is_some() && slot.link.has_ended() => NodeState::Failed,
            slot => slot.state,
        }
    }

    pub fn device_exits(&self, index: usize) -> u64 {
        let slot = self.slot(index);
        slot.device_exits + slot.node.as_ref().map_or(0, Node::device_exits)
    }

    /// The warnings of nodes that have been killed since. Those of a node that fails are in its error.
    pub fn past_warnings(&self) -> impl Iterator<Item = String> {
        (0..self.count()).filter_map(|index| self.slot(index).warned.clone())
    }

    /// Fences the nodes that keep others waiting, and clears up after those that have ended. Whoever
    /// waits for a node calls this now and then.
    pub fn supervise(&self) {
        if let Some(turn) = self.turn.try_lock() {
            self.supervise_in(&turn);
        }
    }

    /// As [`supervise`](Self::supervise), but it waits its turn.
    pub fn supervise_now(&self) {
        self.supervise_in(&self.turn.lock());
    }

    fn supervise_in(&self, _turn: &MutexGuard<'_, ()>) {
        let (dpc, limit) = (self.fabric.dpc.as_deref(), self.fabric.fence_timeout());
        let fault = dpc.and_then(fault_of);
        // A node may be waiting for the one that a debugger holds, and so keep a third waiting.
        let may_fence = !(0..self.count()).any(|it| self.link(it).was_excused_within(limit));
        for index in 0..self.count() {
            if let Some(fault) = &fault {
                self.link(index).end(format!("was stopped: {fault}"));
            } else if may_fence && dpc.and_then(|dpc| dpc.overdue(index)) >= Some(limit) {
                let how = format!("was fenced: it kept its peers waiting for {limit:?}");
                self.link(index).end(how);
            }
            if self.link(index).has_ended() && self.stop_node(index, NodeState::Failed) {
                dpc.iter().for_each(|dpc| _ = dpc.fail(index));
            }
        }
        if fault.is_some() {
            // A pod that stays up saves its data now. The shutdown reports how that has gone.
            dpc.iter().for_each(|dpc| _ = dpc.flush());
        }
    }

    /// Ends the node's threads, if it has any. From then on it touches no memory.
    fn stop_node(&self, index: usize, state: NodeState) -> bool {
        let mut slot = self.slot(index);
        let Some(node) = slot.node.take() else {
            return false;
        };
        slot.state = state;
        slot.device_exits += node.device_exits();
        drop(slot);
        debugging::dump_if_panicked(&self.fabric, index, &node);
        drop(node);
        if let Some(plugin) = &self.fabric.extras.plugin {
            // The shutdown reports a plugin that does not answer.
            let _ = plugin.tell(Order::Lose(index as u8));
        }
        true
    }

    /// Ends every node's threads, with no clearing up.
    pub fn stop_all(&self) {
        let _turn = self.turn.lock();
        (0..self.count()).for_each(|index| _ = self.stop_node(index, NodeState::Killed));
    }

    /// Stops a node at once. Its dirty pages are written from its RAM, unless that loses its power.
    pub fn kill(&self, index: usize, power_cut: bool) -> Result<()> {
        let turn = self.turn.lock();
        if self.slot(index).node.is_none() {
            return Err(self.refusal(index));
        }
        self.link(index).end("was killed".to_owned());
        self.stop_node(index, NodeState::Killed);
        let mut slot = self.slot(index);
        slot.warned = slot.warned.take().or_else(|| slot.link.warnings());
        drop(slot);
        let attached = self.fabric.dpc.as_ref().map(|dpc| match power_cut {
            true => (dpc, dpc.cut_power(index)),
            false => (dpc, dpc.fail(index)),
        });
        // A peer that pins a page keeps it, and the rest of the RAM, for as long as it likes.
        let freed = power_cut.then(|| self.free_ram(index, &turn));
        // The store may be slow, and other nodes may have to be fenced meanwhile.
        drop(turn);
        if let Some((dpc, files)) = attached {
            dpc.write_back(files);
        }
        freed.unwrap_or(Ok(()))
    }

    /// Waits until no peer maps a stopped node's RAM, and gives that back to the host.
    fn free_ram(&self, index: usize, turn: &MutexGuard<'_, ()>) -> Result<()> {
        // Longer than it takes to fence a peer that does not answer.
        let deadline = Instant::now() + self.fabric.fence_timeout() + FENCING_DELAY;
        while let Some(dpc) = self.fabric.dpc.as_ref().filter(|dpc| !dpc.rejoin(index)) {
            if let Some(fault) = fault_of(dpc) {
                return Err(Error::Host(fault));
            }
            if Instant::now() > deadline {
                return Err(Error::Host(format!(
                    "node {index} has stopped, but its RAM is still in use: a program on a peer \
                     pins pages of it, or dirty ones cannot be written to the store"
                )));
            }
            self.supervise_in(turn);
            std::thread::sleep(TICK / 4);
        }
        let wiped = (self.fabric.memory.wipe(index)).and_then(|()| self.fabric.extras.wipe(index));
        wiped.map_err(|cause| Error::Host(format!("cannot clear node {index}'s RAM: {cause}")))
    }

    /// Boots a node afresh, killing it first if need be.
    pub fn restart(&self, index: usize, stop: &Stop) -> Result<()> {
        // It fails only if the node has stopped already.
        let _ = self.kill(index, false);
        let turn = self.turn.lock();
        if self.slot(index).node.is_some() {
            return Err(self.refusal(index));
        }
        self.free_ram(index, &turn)?;
        let node = Node::start_all(&self.fabric, index..index + 1)?.remove(0);
        let mut slot = self.slot(index);
        (slot.link, slot.state) = (node.link.clone(), NodeState::Booting);
        slot.node = Some(node);
        drop((slot, turn));
        self.set_up(index);
        self.await_ready(index, stop)
            .map_err(|failure| failure.error)
    }

    pub fn pause(&self, index: usize) -> Result<()> {
        self.shift(index, NodeState::Running, NodeState::Paused, |node| {
            node.link.limit_silence(None);
            node.pause();
        })
    }

    pub fn resume(&self, index: usize) -> Result<()> {
        self.shift(index, NodeState::Paused, NodeState::Running, |node| {
            node.resume();
            node.link.limit_silence(Some(self.fabric.fence_timeout()));
        })
    }

    fn shift(
        &self,
        index: usize,
        from: NodeState,
        to: NodeState,
        act: impl FnOnce(&Node),
    ) -> Result<()> {
        let mut slot = self.slot(index);
        match &slot.node {
            Some(node) if slot.state == from && !slot.link.has_ended() => act(node),
            _ => {
                drop(slot);
                return Err(self.refusal(index));
            }
        }
        slot.state = to;
        Ok(())
    }

    /// Why a node cannot do what was asked of it.
    pub fn refusal(&self, index: usize) -> Error {
        let fix = format!("`cxlpod node restart {index}` brings it back");
        Error::Guest(match (self.link(index).ending(), self.state(index)) {
            (Some(how), _) => format!("node {index} {how}; {fix}"),
            (None, state) => format!("node {index} is {state}"),
        })
    }
}

/// What to tell the user if the server has panicked.
pub(super) fn fault_of(dpc: &Dpc) -> Option<String> {
    let panic = dpc.fault()?;
    Some(format!("the DPC server has met a fault in cxlpod: {panic}"))
}
