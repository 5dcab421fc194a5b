//! The FUSE server, driven through a virtqueue as a guest would.

mod guest;
mod locks;
mod malformed;
mod modes;
mod requests;
mod unnamed;
mod xattrs;
