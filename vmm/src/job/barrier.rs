//! The barrier of one job. Guests are known by their place in the job.

pub(super) struct Barrier {
    /// How many programs wait in each guest.
    waiting: Vec<u64>,
    /// The others may end because of it, so it stays the one that is named.
    first_to_end: Option<usize>,
}

/// A wait that is over: in which guest, and which guest will never come, if that is why.
pub(super) type Release = (usize, Result<(), usize>);

impl Barrier {
    pub fn new(guests: usize) -> Self {
        Self {
            waiting: vec![0; guests],
            first_to_end: None,
        }
    }

    pub fn arrive(&mut self, place: usize) {
        self.waiting[place] += 1;
    }

    pub fn end(&mut self, place: usize) {
        self.first_to_end.get_or_insert(place);
        self.waiting[place] = 0;
    }

    /// Ends the oldest wait in each guest, if it can be ended. Call it until it gives none.
    pub fn release(&mut self) -> Vec<Release> {
        let outcome = match self.first_to_end {
            Some(gone) => Err(gone),
            None if self.waiting.contains(&0) => return Vec::new(),
            None => Ok(()),
        };
        let waiting = self.waiting.iter_mut().enumerate();
        let released = waiting.filter_map(|(place, count)| {
            *count = count.checked_sub(1)?;
            Some((place, outcome))
        });
        released.collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_round_needs_every_guest_once() {
        let mut barrier = Barrier::new(2);
        barrier.arrive(1);
        barrier.arrive(1);
        assert_eq!(barrier.release(), []);
        barrier.arrive(0);
        assert_eq!(barrier.release(), [(0, Ok(())), (1, Ok(()))]);
        assert_eq!(barrier.release(), []);
        barrier.end(0);
        assert_eq!(barrier.release(), [(1, Err(0))]);
        assert_eq!(barrier.release(), []);
    }

    #[test]
    fn a_latecomer_hears_of_the_guest_that_ended_first() {
        let mut barrier = Barrier::new(3);
        barrier.end(1);
        barrier.end(0);
        barrier.arrive(2);
        assert_eq!(barrier.release(), [(2, Err(1))]);
    }
}
