//! Counting each row's violations, for the preference by majority.

use hashbrown::{HashMap, HashSet};

use crate::repair::{Conflicts, Lists, RowId, Watch};

/// The number of edges that each row is in, for each constraint separately, leaving out the edges with a row
/// that violates a constraint alone or descends only from such rows. A group has an edge for each pair of rows
/// in different classes.
pub fn violations(rows: usize, conflicts: &[&Conflicts], watch: Watch) -> Vec<u64> {
    let all = Conflicts::concat(conflicts, watch);
    let excluded = all.excluded(rows, watch);
    let members =
        |at| all.get(at).members().filter(|(row, _)| !excluded[row.index()]).inspect(|_| watch.check());
    let mut counts = vec![0; rows];
    let mut sizes = HashMap::<u32, u64>::new();
    let mut seats = Vec::new();
    for (at, conflict) in all.iter().enumerate() {
        watch.check();
        if conflict.classes.is_none() {
            if !conflict.rows.iter().any(|row| excluded[row.index()]) {
                conflict.rows.iter().for_each(|row| counts[row.index()] += 1);
            }
            continue;
        }
        // Clearing costs the capacity, which one large group must not impose on all later ones.
        sizes.clear();
        sizes.shrink_to(conflict.rows.len().max(64));
        sizes.reserve(conflict.rows.len());
        let total = members(at).inspect(|&(_, class)| *sizes.entry(class).or_default() += 1).count() as u64;
        let seat = |(row, class): (RowId, u32)| {
            (row.index(), (conflict.constraint, at, class, total - sizes[&class]))
        };
        seats.extend(members(at).map(seat));
    }
    // Where groups of one constraint overlap, a rival that they share counts once.
    let mut seats = Lists::bucket(rows, seats.iter().copied(), watch);
    let mut known = HashMap::new();
    for (row, count) in counts.iter_mut().enumerate() {
        watch.sort_by_key(&mut seats[row], |seat| seat.0);
        for groups in seats[row].chunk_by(|a, b| a.0 == b.0) {
            *count += match groups {
                [(.., rivals)] => *rivals,
                _ => *known.entry(groups.to_vec()).or_insert_with(|| {
                    let rivals =
                        groups.iter().flat_map(|&(_, at, own, _)| members(at).filter(move |m| m.1 != own));
                    rivals.map(|member| member.0).collect::<HashSet<_>>().len() as u64
                }),
            };
        }
    }
    counts
}
