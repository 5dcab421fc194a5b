//! The ways to place shared data.

use std::fmt;

/// Who moves what to a host's own memory, and when.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
#[non_exhaustive]
pub enum Scheme {
    /// Everything stays in CXL memory.
    Native,
    /// A kernel takes the pages that it used in two intervals running, and copies them meanwhile.
    Nomad,
    /// A kernel takes the pages that it uses most.
    Memtis,
    /// A kernel takes the pages whose count has reached the threshold.
    Hemem,
    /// A kernel takes the pages that it has won in the vote.
    OsSkew,
    /// Lines migrate as under PIPM, but each page's host is fixed by its address.
    HwStatic,
    /// The vote assigns a page, and its lines migrate one by one.
    Pipm,
    /// One socket has all the cores, and all data is local.
    Ideal,
}

impl Scheme {
    /// In the paper's order.
    pub const ALL: &[Self] = &[
        Self::Native,
        Self::Nomad,
        Self::Memtis,
        Self::Hemem,
        Self::OsSkew,
        Self::HwStatic,
        Self::Pipm,
        Self::Ideal,
    ];
}

impl fmt::Display for Scheme {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Native => "native",
            Self::Nomad => "nomad",
            Self::Memtis => "memtis",
            Self::Hemem => "hemem",
            Self::OsSkew => "os-skew",
            Self::HwStatic => "hw-static",
            Self::Pipm => "pipm",
            Self::Ideal => "ideal",
        })
    }
}
