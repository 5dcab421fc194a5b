//! The coherence protocol for one line: MESI between hosts, with PIPM's migrated states.
//!
//! These are pure transitions, with no clock. The simulator runs them and puts a time on each
//! [`Step`]. The model checker runs them too, with the messages in every order. `D` is a line's
//! data, which only the model checker needs.
//!
//! The device serves one request for a line at a time, and the others wait. "Case" numbers are the
//! paper's.

mod device;
mod host;
#[cfg(test)]
mod model;

pub use device::DeviceLine;
pub use host::{HostLine, Permission};

/// A set of hosts, one bit each.
pub type Hosts = u32;

pub fn members(mut hosts: Hosts) -> impl Iterator<Item = u8> {
    std::iter::from_fn(move || {
        let host = (hosts != 0).then(|| hosts.trailing_zeros() as u8)?;
        hosts &= hosts - 1;
        Some(host)
    })
}

#[derive(Clone, Copy, Debug, Eq, Hash, Ord, PartialEq, PartialOrd)]
pub enum ToDevice<D> {
    Read,
    Write,
    /// An eviction, with the data if it is dirty.
    WriteBack(Option<D>),
    /// An eviction into the host's own DRAM.
    Migrate,
    /// Gives a migrated line back: its data, or nothing if it stays in the host's cache.
    Return(Option<D>),
    /// Answers `Forward`.
    Reply {
        data: D,
        kept: bool,
    },
    /// Answers `Invalidate`.
    Invalidated,
    /// Answers `Grant` and `Migrated`, and lets the device take the next request.
    Done,
}

#[derive(Clone, Copy, Debug, Eq, Hash, Ord, PartialEq, PartialOrd)]
pub enum ToHost<D> {
    /// Answers `Read` and `Write`. A host that has a shared copy gets no data.
    Grant {
        data: Option<D>,
        exclusive: bool,
    },
    /// Asks for the only current copy.
    Forward {
        may_keep: bool,
    },
    Invalidate,
    /// Accepts `Migrate`.
    Migrated,
    /// Answers `WriteBack` and `Return`, and a `Migrate` that another host's request overtook.
    Released,
}

impl<D> ToDevice<D> {
    pub fn is_request(&self) -> bool {
        !matches!(self, Self::Reply { .. } | Self::Invalidated | Self::Done)
    }

    pub fn has_data(&self) -> bool {
        matches!(
            self,
            Self::WriteBack(Some(_)) | Self::Return(Some(_)) | Self::Reply { .. }
        )
    }
}

impl<D> ToHost<D> {
    pub fn has_data(&self) -> bool {
        matches!(self, Self::Grant { data: Some(_), .. })
    }
}

/// What one transition does beyond changing its side's state.
#[must_use]
pub struct Step<M> {
    /// It reads its side's DRAM before it sends.
    pub reads: bool,
    /// It writes its side's DRAM, which nothing waits for.
    pub writes: bool,
    pub sends: Option<M>,
}

impl<M> Step<M> {
    const NONE: Self = Self {
        reads: false,
        writes: false,
        sends: None,
    };

    fn send(message: M) -> Self {
        let sends = Some(message);
        Self {
            sends,
            ..Self::NONE
        }
    }

    fn reading(self, reads: bool) -> Self {
        Self { reads, ..self }
    }

    fn writing(self, writes: bool) -> Self {
        Self { writes, ..self }
    }
}
