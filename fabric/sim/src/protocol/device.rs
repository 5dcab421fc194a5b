//! The CXL device's side of the protocol.

use std::mem::take;

use super::{Hosts, Step, ToDevice, ToHost};

type Answer<D> = Step<(Hosts, ToHost<D>)>;

#[derive(Clone, Copy, Debug, Eq, Hash, PartialEq)]
struct Request {
    host: u8,
    write: bool,
}

/// With `migrated` there are no holders, which is the paper's I′.
#[derive(Clone, Copy, Debug, Default, Eq, Hash, PartialEq)]
pub struct DeviceLine<D> {
    holders: Hosts,
    exclusive: bool,
    /// The in-memory bit, in CXL memory.
    pub(super) migrated: bool,
    /// The transient state, which lasts until that host is done.
    serving: Option<Request>,
    pub(super) memory: D,
}

impl<D: Copy + Default> DeviceLine<D> {
    /// The hosts that cache the line. With none, it needs no directory entry.
    pub fn holders(&self) -> Hosts {
        self.holders
    }

    pub fn is_migrated(&self) -> bool {
        self.migrated
    }

    /// Whether `message` can be received now, or has to wait.
    pub fn accepts(&self, message: &ToDevice<D>) -> bool {
        self.serving.is_none() || !message.is_request()
    }

    /// `home` is the page's current host. With `msi`, a sole reader gets only a shared copy.
    #[inline(always)]
    pub fn receive(
        &mut self,
        host: u8,
        message: ToDevice<D>,
        home: Option<u8>,
        msi: bool,
    ) -> Answer<D> {
        debug_assert!(self.accepts(&message));
        let sender = 1 << host;
        let released = Step::send((sender, ToHost::Released));
        match message {
            ToDevice::Read => self.serve(Request { host, write: false }, home, msi),
            ToDevice::Write => self.serve(Request { host, write: true }, home, msi),
            // Another host's request overtook these, and took the data with it.
            ToDevice::WriteBack(_) | ToDevice::Migrate if self.holders & sender == 0 => released,
            ToDevice::Return(_) if !self.migrated => released,
            ToDevice::WriteBack(data) => {
                (self.holders, self.exclusive) = (self.holders & !sender, false);
                self.memory = data.unwrap_or(self.memory);
                released.writing(data.is_some())
            }
            ToDevice::Migrate => {
                // Case 1.
                *self = Self {
                    migrated: true,
                    serving: Some(Request { host, write: true }),
                    ..Self::default()
                };
                Step::send((sender, ToHost::Migrated)).writing(true)
            }
            ToDevice::Return(data) => {
                self.migrated = false;
                match data {
                    Some(data) => self.memory = data,
                    None => (self.holders, self.exclusive) = (sender, true),
                }
                released.writing(true)
            }
            ToDevice::Reply { data, kept } => {
                (self.holders, self.memory) = (if kept { sender } else { 0 }, data);
                // Case 2 grants M to a read, even under MSI.
                let msi = !take(&mut self.migrated) && msi;
                self.grant(msi).reading(false).writing(true)
            }
            ToDevice::Invalidated => {
                self.holders &= !sender;
                match self.other_holders() {
                    0 => self.grant(msi),
                    _ => Step::NONE,
                }
            }
            ToDevice::Done => {
                self.serving = None;
                Step::NONE
            }
        }
    }

    #[inline(always)]
    fn serve(&mut self, request: Request, home: Option<u8>, msi: bool) -> Answer<D> {
        self.serving = Some(request);
        let may_keep = !request.write;
        let forward = ToHost::Forward { may_keep };
        if self.migrated {
            // Cases 2, 5 and 6. Only CXL memory knows of the bit.
            let home = home.map_or(0, |host| 1 << host);
            Step::send((home, forward)).reading(true)
        } else if self.exclusive {
            Step::send((self.holders, forward))
        } else if request.write && self.other_holders() != 0 {
            Step::send((self.other_holders(), ToHost::Invalidate))
        } else {
            self.grant(msi)
        }
    }

    #[inline(always)]
    fn grant(&mut self, msi: bool) -> Answer<D> {
        let Request { host, write } = self.request();
        let data = (self.holders & 1 << host == 0).then_some(self.memory);
        let exclusive = write || (self.holders == 0 && !msi);
        (self.holders, self.exclusive) = (self.holders | 1 << host, exclusive);
        Step::send((1 << host, ToHost::Grant { data, exclusive })).reading(data.is_some())
    }

    fn other_holders(&self) -> Hosts {
        self.holders & !(1 << self.request().host)
    }

    fn request(&self) -> Request {
        self.serving
            .expect("hosts answer only what a request asked")
    }
}
