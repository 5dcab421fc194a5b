//! Mounting the host's folders, each of which is a virtio-fs device.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::os::unix::ffi::OsStrExt;
use std::{env, io};

use cxlpod_protocol::{Access, Mount};
use rustix::mount::{UnmountFlags, unmount};

use crate::layer::Layer;
use crate::lock_waits;
use crate::mounts::{bind, mount};

/// Where each is put together. No share covers `/dev`.
const WORKSHOP: &str = "/dev/cxlpod-share";

/// Returns the file systems that cache the host's files, each before those underneath it, and the
/// share's private layer.
pub fn attach(share: &Mount) -> io::Result<(Vec<File>, Option<Layer>)> {
    mount("tmpfs", WORKSHOP, "tmpfs", c"mode=755")?;
    env::set_current_dir(WORKSHOP)?;
    let options = match share.access {
        Access::Read => c"ro",
        Access::Write | Access::Private => c"",
    };
    mount(&share.tag, "host", "virtiofs", options)?;
    let source = [b"host", &share.within[..]].concat();
    let [source, target] = [&source, &share.target].map(|path| OsStr::from_bytes(path));
    let mut caches = vec![File::open("host")?];
    if share.access == Access::Write {
        lock_waits::watch(File::open("host")?)?;
    }
    let mut layer = None;
    if share.access == Access::Private {
        // The folder's own name could have a comma or a colon.
        bind(source, "lower")?;
        ["upper", "work"].into_iter().try_for_each(fs::create_dir)?;
        let layers = c"lowerdir=lower,upperdir=upper,workdir=work,redirect_dir=on";
        mount("overlay", target, "overlay", layers)?;
        caches.insert(0, File::open(target)?);
        layer = Some(Layer {
            upper: File::open("upper")?,
            lower: File::open("lower")?,
            folder: Default::default(),
        });
    } else {
        bind(source, target)?;
    }
    env::set_current_dir("/")?;
    unmount(WORKSHOP, UnmountFlags::DETACH)?;
    fs::remove_dir(WORKSHOP)?;
    Ok((caches, layer))
}
