//! The NFS peer. One more node serves its `/dpc`, and the others mount that over their own.

use crate::Result;
use crate::rig::Rig;

const EXPORT: &str = "rw,async,no_root_squash,no_subtree_check,insecure,fsid=0";
const MOUNT: &str = "vers=4.1,rsize=1048576,wsize=1048576,actimeo=3600,nocto";

pub(crate) fn settings() -> String {
    format!(
        "the kernel's server on a node of its own, over per-node; export {EXPORT}; mount {MOUNT}"
    )
}

pub(crate) fn set_up(rig: &Rig, server: usize) -> Result<()> {
    // The host's own exports and state stay out of it. No client has locks to reclaim.
    let serve = format!(
        "mkdir -p /var/lib/nfs/v4recovery; touch /var/lib/nfs/etab /var/lib/nfs/rmtab
         mount -t nfsd nfsd /proc/fs/nfsd
         exportfs -i -o {EXPORT} '*:/dpc'
         rpc.mountd -N 2 -N 3 --no-udp --no-tcp < /dev/null > /dev/null 2>&1
         rpc.nfsd -N 3 8
         echo Y > /proc/fs/nfsd/v4_end_grace"
    );
    rig.sh(server, &serve)?;
    let mount = format!(
        "set -- $(grep -w n{server} /etc/hosts)
         mount -i -t nfs4 -o {MOUNT},addr=$1 $1:/ /dpc
         echo 2048 > /sys/class/bdi/$(mountpoint -d /dpc)/read_ahead_kb"
    );
    rig.sh_on(0..server, &mount).map(drop)
}
