//! Builds and caches what a pod boots: the guest kernel, the DPC module, the
//! initramfs, and the QEMU that the carrier runs in.
//!
//! Everything lives in the user's [`Cache`] under a hash of its inputs, and
//! appears there whole or not at all. So [`Guest::prepare`] finds finished
//! work with a few `stat` calls and no lock.

mod apt;
mod backports;
mod cache;
mod child;
mod compression;
mod config;
mod distribution;
mod download;
mod environment;
mod error;
mod guest;
mod image;
mod initramfs;
mod inputs;
mod job;
mod kbuild;
mod kernel;
mod package;
mod paths;
mod progress;
mod qemu;
mod recipe;
mod source;
mod symbols;
mod tools;
mod trixie;

#[cfg(test)]
mod download_test;
#[cfg(test)]
mod environment_test;
#[cfg(test)]
mod guest_test;
#[cfg(test)]
mod qemu_test;
#[cfg(test)]
mod scripts_test;
#[cfg(test)]
mod static_libc;

pub use cache::Cache;
pub use error::Error;
pub use guest::Guest;
pub use image::Image;
pub use kernel::{BuildDpc, Kernel, OwnModules};
pub use package::package_guest;
pub use qemu::Qemu;
pub use recipe::Recipe;
pub use symbols::Symbols;
pub use tools::{Missing, Purpose, advice_if_missing};
