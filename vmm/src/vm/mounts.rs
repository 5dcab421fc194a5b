//! The folders that nodes have besides their root and `/dpc`. Each is a virtio-fs device with a store
//! of its own, so the host decides what can be reached and written.

use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use cxlpod_protocol::{Access, Mount};
use cxlpod_store::Store;
use cxlpod_virtio_fs_dpc::fuse::{Caching, Locks, Session};

use crate::base::error::Result;
use crate::config::{BootFiles, PodConfig, RESULTS, View, bad_path};
use crate::host::in_carrier;

pub(crate) struct Mounts(Vec<Served>);

struct Served {
    /// One for each node, or one for all.
    stores: Vec<Arc<Store>>,
    /// The folder's path in its store.
    within: PathBuf,
    target: PathBuf,
    access: Access,
    /// Those of a folder that all nodes may write. Other locks stay in their node.
    locks: Option<Arc<Locks>>,
}

impl Mounts {
    /// What is only read is found under `host_root`.
    pub fn open(
        config: &PodConfig,
        view: &View,
        kernel: &BootFiles,
        host_root: &Path,
    ) -> Result<Self> {
        let unchanged = |host: &Path, target: &Path, access| -> Result<_> {
            let store = Store::view(host_root, &[host.to_owned()])?;
            Ok(Served {
                stores: vec![
                    store
                        .zeroing_buffers(in_carrier::fills_unseen(host_root))
                        .into(),
                ],
                within: host.to_owned(),
                target: target.to_owned(),
                access,
                locks: None,
            })
        };
        let writable = |folders: &[PathBuf], target: &Path| -> Result<_> {
            let open = |folder: &PathBuf| {
                let store = Store::open(folder)?;
                Ok(store
                    .zeroing_buffers(in_carrier::fills_unseen(folder))
                    .into())
            };
            Ok(Served {
                stores: folders.iter().map(open).collect::<Result<_>>()?,
                within: "/".into(),
                target: target.to_owned(),
                access: Access::Write,
                locks: None,
            })
        };

        let mut all = Vec::new();
        for (real, folder) in view.beside_image() {
            all.push(unchanged(&real, folder, Access::Private)?);
        }
        if let Some((folder, target)) = &kernel.modules {
            let real = folder
                .canonicalize()
                .map_err(|cause| bad_path("--kernel", folder, cause))?;
            all.push(unchanged(&real, target, Access::Private)?);
        }
        for share in &config.software.shares {
            let (host, guest) = share.locate()?;
            all.push(match share.read_only {
                true => unchanged(&host, &guest, Access::Read)?,
                false => Served {
                    locks: Some(Arc::default()),
                    ..writable(&[host], &guest)?
                },
            });
        }
        if let Some(top) = &config.software.collect {
            let folders: Vec<_> = (0..config.nodes)
                .map(|node| top.join(format!("n{node}")))
                .collect();
            let made = folders.iter().try_for_each(fs::create_dir_all);
            made.map_err(|cause| bad_path("--collect", top, cause))?;
            all.push(writable(&folders, RESULTS.as_ref())?);
        }
        // None covers one that is inside it.
        all.sort_by_key(|served| served.target.components().count());
        Ok(Self(all))
    }

    /// The stores behind the nodes' `/results`.
    pub fn results(&self) -> impl Iterator<Item = &Arc<Store>> {
        let is_results =
            |it: &&Served| it.target == Path::new(RESULTS) && it.access == Access::Write;
        self.0.iter().filter(is_results).flat_map(|it| &it.stores)
    }

    pub fn count(&self) -> usize {
        self.0.len()
    }

    /// What the agents are told.
    pub fn describe(&self) -> Vec<Mount> {
        let bytes = |path: &Path| path.as_os_str().as_bytes().to_vec();
        let mounts = self.0.iter().enumerate().map(|(place, served)| Mount {
            tag: tag(place),
            within: bytes(&served.within),
            target: bytes(&served.target),
            access: served.access,
        });
        mounts.collect()
    }

    /// Each device's tag and session.
    ///
    /// No node caches what may be written, so each sees the others' changes and the host's.
    pub fn devices(&self, node: usize) -> impl Iterator<Item = (String, Session)> {
        self.0.iter().enumerate().map(move |(place, served)| {
            let caching = match served.access {
                Access::Write => Caching::Off,
                Access::Read | Access::Private => Caching::Immutable,
            };
            let store = served.stores.get(node).unwrap_or(&served.stores[0]);
            let session = Session::new(store.clone(), caching);
            match served.locks.clone() {
                Some(locks) => (tag(place), session.with_locks(locks, node)),
                None => (tag(place), session),
            }
        })
    }
}

fn tag(place: usize) -> String {
    format!("share{place}")
}
