//! The ways in which shared memory can get 2 MiB pages, which spare a guest most nested page faults.

use std::sync::LazyLock;
use std::{fmt, io};

use vm_memory::{Bytes, VolatileMemory};

use crate::backing::Backing;

/// Bytes in a huge page.
pub(crate) const HUGE_PAGE: u64 = 2 << 20;

/// Where huge pages come from, the best way first. None of them needs root.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum HugePages {
    /// The first touch gets one, if the host's setting for shared memory allows that.
    Transparent,
    /// `MADV_COLLAPSE` makes one of each 2 MiB that has been touched. Linux has it from 6.1 on, and
    /// it works under the usual setting, `never`.
    Collapsed,
    /// They are taken at once from those that the administrator has reserved.
    Hugetlb,
    /// There are none.
    None,
}

impl HugePages {
    /// The best way that works on this host, as found by trying each.
    pub fn available() -> Self {
        static AVAILABLE: LazyLock<HugePages> =
            LazyLock::new(|| HugePages::probe().unwrap_or(HugePages::None));
        *AVAILABLE
    }

    fn probe() -> io::Result<Self> {
        let trial = Backing::volatile("trial", HUGE_PAGE, Self::Collapsed)?;
        let touched = trial.whole().as_volatile_slice().write_obj(1u8, 0);
        touched.map_err(io::Error::other)?;
        if trial.taken()? == HUGE_PAGE {
            return Ok(Self::Transparent);
        }
        // Any other error is a passing lack of memory.
        match trial.collapse_at(0).map_err(|cause| cause.raw_os_error()) {
            Err(Some(libc::EINVAL | libc::EPERM | libc::ENOSYS)) => {}
            _ => return Ok(Self::Collapsed),
        }
        Ok(Backing::volatile("trial", HUGE_PAGE, Self::Hugetlb)?.huge_pages())
    }
}

impl fmt::Display for HugePages {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{self:?}").to_lowercase())
    }
}
