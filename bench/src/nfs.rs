//! The NFS peer. One more node has the store's files on a disk of its own, and serves them to the
//! others, which mount that over their `/dpc`.
//!
//! The disk is an ext4 image in the pod's store. The server cannot export virtio-fs itself, whose
//! inodes it would lose between requests, along with their pages.

use std::ops::Range;
use std::path::Path;
use std::process::Command;
use std::{fs, io};

use crate::error::Result;
use crate::tools;
use crate::units::MIB;

const EXPORT: &str = "rw,async,no_root_squash,no_subtree_check,insecure,fsid=0";
const MOUNT: &str = "vers=4.1,rsize=1048576,wsize=1048576,actimeo=3600,nocto";

/// Room for every suite's files. The image is sparse.
const DISK_BYTES: u64 = 4096 * MIB;

/// A small node's default reserve runs out when packets arrive while its cache fills its RAM.
const RESERVE_KIB: u32 = 8192;

/// Runs a shell script on some nodes at once, and returns its output.
pub(crate) trait Shell: Fn(Range<usize>, &str) -> Result<String> {}

impl<F: Fn(Range<usize>, &str) -> Result<String>> Shell for F {}

pub(crate) fn settings() -> String {
    format!(
        "the kernel's server and ext4, on a node of their own; export {EXPORT}; mount {MOUNT}; \
         vm.min_free_kbytes {RESERVE_KIB}"
    )
}

/// Makes `folder`, with an image of `files` in it.
pub(crate) fn make_disk(files: &Path, folder: &Path) -> io::Result<()> {
    fs::create_dir(folder)?;
    let image = folder.join("image");
    fs::File::create(&image)?.set_len(DISK_BYTES)?;
    let mut mkfs = Command::new(tools::MKFS.find().ok_or(io::ErrorKind::NotFound)?);
    mkfs.args(["-b", "4096", "-N", "8192"]);
    mkfs.args(["-E", "lazy_itable_init=0,lazy_journal_init=0", "-d"]);
    tools::run(mkfs.args([files, &image]))
}

pub(crate) fn set_up(server: usize, sh_on: impl Shell) -> Result<()> {
    let reserve = format!("echo {RESERVE_KIB} > /proc/sys/vm/min_free_kbytes");
    sh_on(0..server + 1, &reserve)?;
    // The host's own exports and state stay out of it. No client has locks to reclaim, so the
    // grace period is ended, if the kernel has begun one.
    let serve = format!(
        "disk=$(losetup --find --show --direct-io=on /dpc/image)
         echo 2048 > /sys/block/${{disk#/dev/}}/queue/read_ahead_kb
         mount -t ext4 -o noatime $disk /dpc
         mkdir -p /var/lib/nfs/v4recovery; touch /var/lib/nfs/etab /var/lib/nfs/rmtab
         mount -t nfsd nfsd /proc/fs/nfsd
         exportfs -i -o {EXPORT} '*:/dpc'
         rpc.mountd -N 2 -N 3 --no-udp --no-tcp < /dev/null > /dev/null 2>&1
         rpc.nfsd -N 3 8
         echo Y > /proc/fs/nfsd/v4_end_grace || :"
    );
    sh_on(server..server + 1, &serve)?;
    let mount = format!(
        "set -- $(grep -w n{server} /etc/hosts)
         mount -i -t nfs4 -o {MOUNT},addr=$1 $1:/ /dpc
         echo 2048 > /sys/class/bdi/$(mountpoint -d /dpc)/read_ahead_kb"
    );
    sh_on(0..server, &mount).map(drop)
}

/// Leaves the disk clean for the next trial.
pub(crate) fn wind_up(server: usize, sh_on: impl Shell) -> Result<()> {
    sh_on(0..server, "umount -i /dpc")?;
    sh_on(server..server + 1, "rpc.nfsd 0; sync").map(drop)
}
