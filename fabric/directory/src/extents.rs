//! Short names for stretches of files, so that a frame's entry need not spell out its page.

use std::collections::BTreeMap;

use crate::ids::FileId;

/// A page's place in its extent is one byte.
const PAGES: u32 = 256;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct ExtentId(u32);

/// The extents of which some frame holds a page. There are never more of them than frames.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Extents {
    /// By id: the file, the first page, and how many frames refer to it.
    table: Vec<(FileId, u32, u32)>,
    ids: BTreeMap<(FileId, u32), ExtentId>,
    unused: Vec<ExtentId>,
    /// The one that was held last. The next page is usually in it too.
    latest: ExtentId,
}

impl Extents {
    /// Names a page, until that is [released](Self::release).
    pub fn hold(&mut self, file: FileId, index: u32) -> (ExtentId, u8) {
        let first = index - index % PAGES;
        let latest = self.table.get(self.latest.0 as usize);
        if !latest.is_some_and(|it| (it.0, it.1) == (file, first) && it.2 > 0) {
            self.latest = *self.ids.entry((file, first)).or_insert_with(|| {
                self.unused.pop().unwrap_or_else(|| {
                    self.table.push((file, first, 0));
                    ExtentId(self.table.len() as u32 - 1)
                })
            });
        }
        let id = self.latest;
        let extent = &mut self.table[id.0 as usize];
        *extent = (file, first, extent.2 + 1);
        (id, (index - first) as u8)
    }

    pub fn release(&mut self, id: ExtentId) {
        let (file, first, users) = &mut self.table[id.0 as usize];
        *users -= 1;
        if *users == 0 {
            self.ids.remove(&(*file, *first));
            self.unused.push(id);
        }
        if self.ids.is_empty() {
            *self = Self::default();
        }
    }

    pub fn page(&self, id: ExtentId, offset: u8) -> (FileId, u32) {
        let (file, first, _) = self.table[id.0 as usize];
        (file, first + u32::from(offset))
    }
}
