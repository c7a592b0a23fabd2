//! Cutting the listed conflicts into batches.

use crate::pg::OwnedValue;
use crate::pg::base::watch;
use crate::pg::run::write::spool::Spool;

/// A group of more losers than this, and than a batch, is done in parts where that changes nothing.
const LARGEST_WHOLE_GROUP: usize = 5000;

/// Rows whose fates depend on each other, and on no other row of the table.
pub struct Group {
    pub number: i64,
    /// Each row's primary key, or else its address.
    pub members: Vec<Vec<OwnedValue>>,
    /// Whether other parts of the group come before it or after it.
    pub is_part: bool,
}

impl Group {
    /// About how many of its rows lose.
    pub fn losers(&self) -> usize {
        (self.members.len() - 1).max(1)
    }
}

/// Reads the listed members back as batches of groups.
pub struct Reader<'a> {
    spool: &'a mut Spool,
    may_split: bool,
    pub has_split: bool,
    /// The next member, with its group's number.
    next: Option<Vec<OwnedValue>>,
    /// The first member of a group of which a part has been read.
    first: Option<Vec<OwnedValue>>,
}

impl<'a> Reader<'a> {
    pub fn new(spool: &'a mut Spool, may_split: bool) -> Self {
        Self { next: spool.read(), spool, may_split, has_split: false, first: None }
    }

    /// Groups with about so many losers between them, or none at the end.
    pub fn next_batch(&mut self, size: usize) -> Vec<Group> {
        let (mut batch, mut losers) = (Vec::new(), 0);
        while losers < size
            && let Some(number) = self.next.as_ref().and_then(|next| next[0].int8())
        {
            let mut group =
                Group { number, is_part: self.first.is_some(), members: Vec::from_iter(self.first.take()) };
            while let Some(next) = self.next.take_if(|next| next[0].int8() == Some(number)) {
                watch::check();
                group.members.push(next[1..].to_vec());
                self.next = self.spool.read();
                let goes_on = self.next.as_ref().is_some_and(|next| next[0].int8() == Some(number));
                if self.may_split
                    && goes_on
                    && group.losers() >= if group.is_part { size } else { size.max(LARGEST_WHOLE_GROUP) }
                {
                    (group.is_part, self.has_split, self.first) =
                        (true, true, Some(group.members[0].clone()));
                    break;
                }
            }
            losers += group.losers();
            batch.push(group);
        }
        batch
    }
}
