//! Making a guest into a node, and winding it up.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::sync::OnceLock;

use cxlpod_protocol::{Failure, Node, STORE_TAG};
use rustix::fs::{major, minor};
use rustix::mount::{FsPickFlags, fsconfig_reconfigure, fspick};

use crate::context::Context;
use crate::mounts::{bind, mount};
use crate::tuning::tune;
use crate::{cxl, layer, modules, network, root, shares, ssh};

const DPC: &str = "/dpc";

/// The kernel's own client may read as far ahead as the DPC client, and keep as much dirty. FUSE's
/// default is a hundredth of that, which holds up every writer.
const PLAIN_CLIENT: [(&str, &str); 3] = [
    ("read_ahead_kb", "2048"),
    ("strict_limit", "0"),
    ("max_ratio", "100"),
];

const DPC_DEVICE: &str = "0x003f";
const ALL_PIDS: &str = "4194304";

/// `/dpc`, held so that it can be written out whatever has been mounted or unmounted since.
static STORE: OnceLock<OwnedFd> = OnceLock::new();

/// The file systems that cache the host's files, each before those underneath it.
static LAYERS: OnceLock<Vec<File>> = OnceLock::new();

pub fn set_up(node: &Node) -> Result<(), Failure> {
    rustix::system::sethostname(format!("n{}", node.index).as_bytes())
        .during("set the host name")?;
    network::raise_loopback().during("bring up loopback")?;
    let module = File::open("/dpc.ko");
    let kmem = File::open("/kmem.ko");
    let own_modules = modules::Own::open()?;
    let (mut layers, mut private) = root::enter(node)?;
    for share in &node.mounts {
        let (caches, its_own) = shares::attach(share)?;
        layers.extend(caches);
        private = its_own.filter(|_| share.target == node.folder).or(private);
    }
    LAYERS.get_or_init(|| layers);

    if let Some(fabric) = &node.fabric {
        network::join(node).during("join the network")?;
        if node.has_ssh {
            ssh::listen(node).during("listen for ssh")?;
        }
        if modules::has_cxl_drivers() {
            cxl::set_up(fabric, kmem)?;
        }
    }
    if has_dpc_device()? {
        mount_dpc(module, node.directory_timeout)
            .map_err(|cause| Failure::LoadDpc(cause.to_string()))?;
    } else {
        mount(STORE_TAG, DPC, "virtiofs", c"")?;
        let device = fs::metadata(DPC)?.dev();
        let (major, minor) = (major(device), minor(device));
        for (name, value) in PLAIN_CLIENT {
            tune(format!("/sys/class/bdi/{major}:{minor}/{name}"), value);
        }
    }
    if let Some(alias) = &node.store_alias {
        bind(DPC, OsStr::from_bytes(alias))?;
    }
    let store = File::open(DPC)?;
    STORE.get_or_init(|| store.into());
    private.into_iter().for_each(layer::watch);
    Ok(own_modules.load()?)
}

fn mount_dpc(module: io::Result<File>, timeout: u32) -> io::Result<()> {
    // The module gives each node its own part of these.
    tune("/proc/sys/kernel/pid_max", ALL_PIDS);
    modules::insert(module?, &format!("timeout={timeout}")).during("insert its module")?;
    mount("dpc", DPC, "dpc", c"")
}

/// Without one, the store is plain virtio-fs.
fn has_dpc_device() -> io::Result<bool> {
    let mut devices = fs::read_dir("/sys/bus/virtio/devices")?;
    devices.try_fold(false, |found, device| {
        Ok(found || fs::read_to_string(device?.path().join("device"))?.trim() == DPC_DEVICE)
    })
}

/// Reconfiguring a file system drops its unused names, and with them these drop their files.
/// `drop_caches` would take the pod's pages too.
pub fn refresh() {
    for layer in LAYERS.get().into_iter().flatten() {
        let flags = FsPickFlags::FSPICK_CLOEXEC | FsPickFlags::FSPICK_EMPTY_PATH;
        // At worst, a command finds an old file.
        let _ = fspick(layer, "", flags).and_then(fsconfig_reconfigure);
    }
}

/// Writes out what the programs have left dirty.
pub fn write_out() -> io::Result<()> {
    let sync = || STORE.get().map_or(Ok(()), rustix::fs::syncfs);
    // The first call also reports write-backs that failed long ago. The plain client has dropped
    // those pages, but DPC's server still has them, and knows which are left at the end.
    let synced = match sync() {
        Err(_) if has_dpc_device()? => sync(),
        synced => synced,
    };
    synced.during("write dirty data to the store")
}
