//! Runs the protocol: delivers each message at once, and works out when it would arrive.
//!
//! The inlining lets the compiler follow each kind of request through the transitions.

use super::{Machine, Source, page_of};
use crate::hardware::{Cycles, DIRECTORY_LATENCY, Dram, LLC_LATENCY, Line};
use crate::protocol::{HostLine, Hosts, Permission, Step, ToDevice, ToHost, members};

/// One request, and all the messages that follow from it.
struct Transaction {
    line: Line,
    home: Option<u8>,
    /// When the device had dealt with the latest of them.
    at_device: Cycles,
    /// When the requester may use the line.
    end: Cycles,
    source: Source,
}

impl Machine {
    /// Gets `host` the line. Returns when, and from where.
    pub(super) fn miss(
        &mut self,
        host: u8,
        line: Line,
        write: bool,
        at: Cycles,
    ) -> (Cycles, Source) {
        let at = self.look_up_local(host, page_of(line), at);
        let step = self.state(host, line).miss(write);
        let transaction = self.transact(host, line, step, at);
        (transaction.end, transaction.source)
    }

    /// Has `host` give up a line that has left its caches.
    pub(super) fn evict(&mut self, host: u8, line: Line, at: Cycles) {
        let has_frame = self.pages[page_of(line) as usize].home == Some(host);
        let step = self.state(host, line).evict(has_frame);
        self.transact(host, line, step, at);
    }

    /// Has `host` return a migrated line to CXL memory.
    pub(super) fn give_back(&mut self, host: u8, line: Line, at: Cycles) {
        let step = self.state(host, line).give_back();
        self.transact(host, line, step, at);
    }

    /// Has each host that the directory lists evict the line, as it would of its own accord.
    pub(super) fn recall(&mut self, line: Line, at: Cycles) {
        for host in members(self.device_lines[line as usize].holders()) {
            let at = self.interconnect.down(host, false, at);
            self.caches(host).invalidate(line);
            self.evict(host, line, at);
        }
    }

    /// Coherence in the ideal machine, where it takes no time: a write ends the other hosts' copies.
    pub(super) fn snoop(&mut self, host: u8, line: Line, write: bool) {
        for other in (0..self.hosts.len() as u8).filter(|&other| other != host) {
            if !self.state(other, line).allows(false) {
                continue;
            }
            if write {
                self.caches(other).invalidate(line);
                *self.state(other, line) = HostLine::resident();
            } else {
                self.caches(other).write_protect(line);
            }
        }
    }

    #[inline(always)]
    fn transact(
        &mut self,
        host: u8,
        line: Line,
        step: Step<ToDevice<()>>,
        at: Cycles,
    ) -> Transaction {
        let at = self.use_dram(Dram::Host(host), line, &step, at);
        let mut transaction = Transaction {
            line,
            home: self.pages[page_of(line) as usize].home,
            at_device: at,
            end: at,
            source: Source::Local,
        };
        let Some(request) = step.sends else {
            return transaction;
        };
        let has_entry = |machine: &Self| machine.device_lines[line as usize].holders() != 0;
        let had_entry = has_entry(self);
        transaction.source = Source::Cxl;
        let mut next = self.send_to_device(&mut transaction, host, request, at);
        while let Some((hosts, message)) = next.take() {
            let at = transaction.at_device;
            for host in members(hosts) {
                if let Some((answer, at)) = self.send_to_host(&mut transaction, host, message, at) {
                    next = self.send_to_device(&mut transaction, host, answer, at);
                }
            }
        }
        if !has_entry(self) {
            self.directory.remove(line);
        } else if had_entry {
            self.directory.get(line);
        } else if let Some((victim, ())) = self.directory.insert(line, ()) {
            self.recall(victim, transaction.at_device);
        }
        transaction
    }

    /// Carries a host's message to the device, and returns what that sends for it.
    #[inline(always)]
    fn send_to_device(
        &mut self,
        transaction: &mut Transaction,
        host: u8,
        message: ToDevice<()>,
        at: Cycles,
    ) -> Option<(Hosts, ToHost<()>)> {
        let line = transaction.line;
        let mut at = self.interconnect.up(host, message.has_data(), at);
        if message.is_request() {
            at += DIRECTORY_LATENCY;
        }
        let device = &mut self.device_lines[line as usize];
        let step = device.receive(host, message, transaction.home, self.config.msi);
        let is_migrated = device.is_migrated();
        if message == ToDevice::Done {
            return None;
        }
        at = self.use_dram(Dram::Pool, line, &step, at.max(transaction.at_device));
        match step.sends {
            Some((_, ToHost::Forward { .. })) if is_migrated => {
                at = self.look_up_global(page_of(line), at);
                self.count_detour(line);
            }
            Some((_, ToHost::Migrated)) => self.count_move(page_of(line), 1),
            _ => {}
        }
        transaction.at_device = at;
        step.sends
    }

    /// Carries the device's message to a host, and returns what that sends for it, and when.
    #[inline(always)]
    fn send_to_host(
        &mut self,
        transaction: &mut Transaction,
        host: u8,
        message: ToHost<()>,
        at: Cycles,
    ) -> Option<(ToDevice<()>, Cycles)> {
        let line = transaction.line;
        let mut at = self.interconnect.down(host, message.has_data(), at);
        let state = self.state(host, line);
        let was_migrated = state.is_migrated();
        let step = state.receive(message);
        let permission = state.permission();
        match message {
            ToHost::Grant { .. } => transaction.end = at,
            ToHost::Forward { .. } | ToHost::Invalidate => {
                at += LLC_LATENCY;
                if was_migrated {
                    at = self.look_up_local(host, page_of(line), at);
                }
                if message != ToHost::Invalidate {
                    transaction.source = match transaction.home == Some(host) {
                        true => Source::Home,
                        false => Source::OtherHost,
                    };
                }
                match permission {
                    Permission::None => self.caches(host).invalidate(line),
                    _ => self.caches(host).write_protect(line),
                }
            }
            ToHost::Migrated | ToHost::Released => {}
        }
        let at = self.use_dram(Dram::Host(host), line, &step, at);
        Some((step.sends?, at))
    }

    /// Returns when `step` can send its message.
    #[inline(always)]
    fn use_dram<M>(&mut self, dram: Dram, line: Line, step: &Step<M>, mut at: Cycles) -> Cycles {
        if step.reads {
            at = self.interconnect.dram(dram, line, at);
        }
        if step.writes {
            self.interconnect.dram(dram, line, at);
        }
        at
    }
}
