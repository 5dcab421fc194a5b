//! Hiding the parts of the host's tree that a view does not show.

use std::collections::BTreeMap;
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};
use std::sync::Arc;

use crate::{Errno, Result};

/// Top folders that are never shown.
const FORBIDDEN: [&[u8]; 3] = [b"dev", b"proc", b"sys"];
/// How many symlinks may lie on the way to a shown path. Linux has the same limit.
const MAX_SYMLINKS: usize = 40;

/// Decides which names of a host folder a guest sees.
#[derive(Clone, Debug, Default)]
pub(crate) struct NameFilter {
    /// Whether names that are not in `children` get through.
    transparent: bool,
    /// Names that get through, each with its own filter unless all below it is shown.
    children: BTreeMap<Vec<u8>, Option<Arc<NameFilter>>>,
}

impl NameFilter {
    /// A filter that makes a folder look empty.
    pub fn empty() -> Arc<Self> {
        Arc::default()
    }

    /// The filter for `base` that shows `paths`, which are absolute with `base` as their root.
    pub fn showing(base: &Path, paths: &[PathBuf]) -> Arc<Self> {
        let mut root = Self::default();
        for route in paths.iter().flat_map(|path| routes(base, path)) {
            if route.is_empty() {
                let hidden = FORBIDDEN.map(|name| (name.to_vec(), Some(Self::empty())));
                return Arc::new(Self {
                    transparent: true,
                    children: hidden.into(),
                });
            }
            root.show(&route);
        }
        Arc::new(root)
    }

    /// Whether only [`Self::names`] get through.
    pub fn is_opaque(&self) -> bool {
        !self.transparent
    }

    pub fn names(&self) -> impl Iterator<Item = &[u8]> {
        self.children.keys().map(Vec::as_slice)
    }

    /// Gives `ENOENT` if `name` is hidden, and otherwise the filter for it.
    pub fn admit(&self, name: &[u8]) -> Result<Option<Arc<Self>>> {
        match self.children.get(name) {
            Some(filter) => Ok(filter.clone()),
            None if self.transparent => Ok(None),
            None => Err(Errno::NOENT),
        }
    }

    fn show(&mut self, route: &[Vec<u8>]) {
        let [name, rest @ ..] = route else { return };
        let child = self.children.entry(name.clone());
        match child.or_insert_with(|| Some(Self::empty())) {
            child if rest.is_empty() => *child = None,
            Some(filter) => Arc::make_mut(filter).show(rest),
            None => {}
        }
    }
}

/// What must be shown for `path` to work in a guest: the file itself, and each symlink on the way
/// to it. No route has a symlink before its end. There are none if the path leads nowhere.
fn routes(base: &Path, path: &Path) -> Vec<Vec<Vec<u8>>> {
    let mut routes = Vec::new();
    let mut here = PathBuf::new();
    let mut ahead = path.to_owned();
    loop {
        let mut components = ahead.components();
        let Some(component) = components.next() else {
            routes.push(names(&here));
            return routes;
        };
        let mut rest = components.as_path().to_owned();
        match component {
            Component::RootDir => here.clear(),
            Component::ParentDir => _ = here.pop(),
            Component::CurDir | Component::Prefix(_) => {}
            Component::Normal(name) => {
                here.push(name);
                let on_host = base.join(&here);
                let is_forbidden = FORBIDDEN.contains(&here.as_os_str().as_bytes());
                if is_forbidden
                    || routes.len() > MAX_SYMLINKS
                    || on_host.symlink_metadata().is_err()
                {
                    return Vec::new();
                }
                if !rest.as_os_str().is_empty()
                    && let Ok(target) = on_host.read_link()
                {
                    routes.push(names(&here));
                    here.pop();
                    rest = target.join(rest);
                }
            }
        }
        ahead = rest;
    }
}

fn names(path: &Path) -> Vec<Vec<u8>> {
    path.iter().map(|name| name.as_bytes().to_vec()).collect()
}
