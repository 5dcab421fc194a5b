//! The parts of the checkout that the binary carries.

/// A file's name and contents.
pub(crate) type NamedFile = (&'static str, &'static [u8]);

/// What a guest is built from, apart from the kernel's source.
#[derive(Clone, Copy)]
pub(crate) struct Inputs {
    /// `guest-kernel-config/*.config`, in name order.
    pub fragments: &'static [NamedFile],
    /// The files of `guest/dpc`.
    pub module: &'static [NamedFile],
    pub module_hash: &'static str,
    /// The static program that is `/init`.
    pub agent: &'static [u8],
    pub agent_hash: &'static str,
}

/// Written by `build.rs`, which does the hashing so that no run has to.
pub(crate) static EMBEDDED: Inputs = include!(concat!(env!("OUT_DIR"), "/inputs.rs"));
