//! What a device holds, whichever hosts it has and however often they restart.

use std::collections::BTreeMap;
use std::io;
use std::sync::{Arc, Mutex, MutexGuard, Weak};

use cxlpod_memory::Extent;

use crate::Hierarchy;
use crate::mailbox::Firmware;

/// A device's memory, its labels and its condition.
#[derive(Debug, Default)]
pub struct Media {
    volatile: Option<Extent>,
    persistent: Option<Extent>,
    pub(crate) labels: Option<Extent>,
    condition: Arc<Mutex<Condition>>,
    /// Locked before the state of any of them.
    hosts: Arc<Mutex<Vec<Weak<Hierarchy>>>>,
}

#[derive(Debug)]
pub(crate) struct Condition {
    /// The source of each poisoned line, by its device address.
    pub poison: BTreeMap<u64, u8>,
    /// In percent.
    pub life_used: u8,
    /// In degrees Celsius.
    pub temperature: i16,
    /// Whether the host has said that it has data on its way to the persistent capacity.
    pub is_dirty: bool,
    pub dirty_shutdowns: u32,
    pub firmware: Firmware,
}

impl Default for Condition {
    fn default() -> Self {
        Self {
            poison: BTreeMap::new(),
            life_used: 0,
            temperature: 30,
            is_dirty: false,
            dirty_shutdowns: 0,
            firmware: Firmware::default(),
        }
    }
}

impl Media {
    /// Bytes of label storage that a device with persistent capacity should have.
    pub const LABELS_LEN: u64 = 128 << 10;

    /// Healthy media. The volatile capacity has the lower device addresses.
    pub fn new(
        volatile: Option<Extent>,
        persistent: Option<Extent>,
        labels: Option<Extent>,
    ) -> Self {
        Self {
            volatile,
            persistent,
            labels,
            ..Self::default()
        }
    }

    /// The same device, as a host has it whose cache shows it `view` in place of the volatile bytes.
    pub fn through(&self, view: Option<Extent>) -> Self {
        Self {
            volatile: view,
            persistent: self.persistent.clone(),
            labels: self.labels.clone(),
            condition: self.condition.clone(),
            hosts: self.hosts.clone(),
        }
    }

    /// Takes note that the device has lost its power, and with it the poison in volatile memory.
    pub fn power_off(&self) {
        let mut condition = self.condition();
        condition.poison.retain(|&at, _| !self.is_volatile(at));
        let was_dirty = std::mem::take(&mut condition.is_dirty);
        condition.dirty_shutdowns = condition.dirty_shutdowns.saturating_add(was_dirty.into());
        condition.firmware.reset();
    }

    pub(crate) fn add_host(&self, host: &Arc<Hierarchy>) {
        self.hosts.lock().unwrap().push(Arc::downgrade(host));
    }

    pub(crate) fn remove_host(&self, host: &Hierarchy) {
        let is_other = |it: &Weak<Hierarchy>| !std::ptr::eq(it.as_ptr(), host);
        self.hosts.lock().unwrap().retain(is_other);
    }

    pub(crate) fn for_each_host(&self, act: impl Fn(&Hierarchy)) {
        let hosts = self.hosts.lock().unwrap();
        hosts.iter().flat_map(Weak::upgrade).for_each(|it| act(&it));
    }

    pub(crate) fn poisoned_lines(&self) -> Vec<u64> {
        self.condition().poison.keys().copied().collect()
    }

    /// Makes all its memory zeros, with no poison.
    pub(crate) fn erase(&self) -> io::Result<()> {
        (self.volatile.iter().chain(&self.persistent)).try_for_each(Extent::wipe)?;
        self.condition().poison.clear();
        Ok(())
    }

    pub(crate) fn condition(&self) -> MutexGuard<'_, Condition> {
        self.condition.lock().unwrap()
    }

    pub(crate) fn is_volatile(&self, address: u64) -> bool {
        address < self.volatile.as_ref().map_or(0, Extent::size)
    }

    /// The `len` bytes at a device address, if they are all of one kind.
    pub(crate) fn extent(&self, address: u64, len: u64) -> Option<Extent> {
        match address.checked_sub(self.volatile.as_ref().map_or(0, Extent::size)) {
            Some(offset) => self.persistent.as_ref()?.part(offset, len),
            None => self.volatile.as_ref()?.part(address, len),
        }
    }
}
