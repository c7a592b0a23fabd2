//! Choose one offer of each part so that the tallies reach a bound and the values add up to most.
//!
//! A greedy pass by loss of value per tally gives a solution and a price for the tally. At that price
//! each part's greedy offer is its best, and any solution falls short of an upper bound by the regrets
//! of its offers plus the price of its surplus tally. Dynamic programming then departs from the greedy
//! solution in order of regret, which usually ends after a few parts.

use std::cmp::{Ordering, Reverse};

use super::combinations::{Fuel, OutOfFuel};
use crate::repair::Watch;
use crate::repair::collections::Lists;

/// The most partial solutions that are looked at.
const MAX_STATES: u64 = 30_000_000;

/// One outcome of a part.
#[derive(Copy, Clone, Debug)]
pub struct Offer {
    pub value: i128,
    pub tally: i128,
    pub id: u64,
}

/// Going from one offer of a part to a later one, with more tally and less value.
#[derive(Copy, Clone, Eq)]
struct Exchange {
    loss: i128,
    gain: i128,
}

impl Exchange {
    fn between(from: Offer, to: Offer) -> Self {
        Self { loss: from.value - to.value, gain: to.tally - from.tally }
    }

    /// What the step loses beyond the worth of its gain at `price`, in units of `1 / price.gain`.
    fn regret(self, price: Exchange) -> i128 {
        self.loss * price.gain - self.gain * price.loss
    }
}

impl Ord for Exchange {
    fn cmp(&self, other: &Self) -> Ordering {
        self.regret(*other).cmp(&0)
    }
}

impl PartialOrd for Exchange {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Exchange {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

/// The id of each part's offer in a best solution, or `None` if the bound cannot be reached.
pub fn best(offers: &Lists<Offer>, bound: i128, watch: Watch) -> Result<Option<Vec<u64>>, OutOfFuel> {
    if offers.iter().any(<[Offer]>::is_empty) {
        return Ok(None);
    }
    check_range(offers, bound).ok_or(OutOfFuel)?;
    let offers = frontiers(offers, watch);
    let mut chosen = vec![0; offers.len()];
    let mut surplus = offers.iter().map(|part| part[0].tally).sum::<i128>() - bound;
    let mut price = None;
    for (step, part, offer) in greedy_steps(&offers, watch) {
        if surplus >= 0 {
            break;
        }
        (chosen[part], price) = (offer, Some(step));
        surplus += step.gain;
    }
    if surplus < 0 {
        return Ok(None);
    }
    if let Some(price) = price {
        improve(&offers, &mut chosen, surplus, price, watch)?;
    }
    Ok(Some(offers.iter().zip(chosen).map(|(part, at)| part[at].id).collect()))
}

/// Makes sure that sums of products of a value and a tally cannot overflow.
fn check_range(offers: &Lists<Offer>, bound: i128) -> Option<i128> {
    let total = |size: fn(Offer) -> i128| {
        offers.pairs().try_fold(1i128, |total, (_, offer)| total.checked_add(size(offer).checked_abs()?))
    };
    let tallies = total(|offer| offer.tally)?.checked_add(bound.checked_abs()?)?;
    total(|offer| offer.value)?.checked_mul(tallies)?.checked_mul(16)
}

/// Each part's offers that no other beats in both respects, by rising tally and so by falling value.
fn frontiers(offers: &Lists<Offer>, watch: Watch) -> Lists<Offer> {
    let mut frontiers = Lists::default();
    for part in offers.iter() {
        let mut part = part.to_vec();
        watch.sort_by_key(&mut part, |offer| Reverse((offer.value, offer.tally)));
        part.dedup_by(|offer, better| offer.tally <= better.tally);
        frontiers.push(part);
    }
    frontiers
}

/// The steps along each part's convex hull, cheapest first, with the part and the offer they lead to.
fn greedy_steps(offers: &Lists<Offer>, watch: Watch) -> Vec<(Exchange, usize, usize)> {
    let mut steps = Vec::new();
    for (part, offers) in offers.iter().enumerate() {
        let step = |from: usize, to: usize| Exchange::between(offers[from], offers[to]);
        let mut hull = Vec::new();
        for next in 0..offers.len() {
            watch.check();
            while matches!(hull[..], [.., a, b] if step(a, b) > step(b, next)) {
                hull.pop();
            }
            hull.push(next);
        }
        steps.extend(hull.windows(2).map(|pair| (step(pair[0], pair[1]), part, pair[1])));
    }
    watch.sort_by_key(&mut steps, |step| step.0);
    steps
}

/// Some departures from the greedy solution.
#[derive(Copy, Clone)]
struct PartialSolution {
    surplus: i128,
    regret: i128,
    /// The last of them, in the list of all departures.
    last: Option<u32>,
}

fn improve(
    offers: &Lists<Offer>,
    chosen: &mut [usize],
    surplus: i128,
    price: Exchange,
    watch: Watch,
) -> Result<(), OutOfFuel> {
    let departures = |part: usize| {
        let others = offers[part].iter().enumerate().filter(|offer| offer.0 != chosen[part]);
        others
            .map(|(at, &offer)| (at, Exchange::between(offers[part][chosen[part]], offer)))
            .collect::<Vec<_>>()
    };
    // Parts of equal regret take turns at raising and lowering the tally, to stay near the bound.
    let (mut order, mut turns) = (Vec::new(), [0usize; 2]);
    let (mut value_unit, mut tally_unit) = (0, 0);
    for part in 0..offers.len() {
        watch.check();
        let steps = departures(part);
        for (_, step) in &steps {
            (value_unit, tally_unit) = (gcd(value_unit, step.loss), gcd(tally_unit, step.gain));
        }
        if let Some((regret, raises)) =
            steps.iter().map(|(_, step)| (step.regret(price), step.gain > 0)).min()
        {
            turns[usize::from(raises)] += 1;
            order.push((regret, turns[usize::from(raises)], part));
        }
    }
    watch.sort_by_key(&mut order, |&entry| entry);

    let shortfall = |state: &PartialSolution| state.regret + state.surplus * price.loss;
    // No solution can avoid the surplus that is left over from whole units.
    let mut best = PartialSolution { surplus: surplus - surplus % tally_unit, regret: 0, last: None };
    let mut states = vec![best];
    let mut taken: Vec<(Option<u32>, u32, u32)> = Vec::new();
    let mut fuel = Fuel(MAX_STATES);
    for (least, _, part) in order {
        let affordable = shortfall(&best) - value_unit * price.gain;
        states.retain(|state| state.regret + least <= affordable);
        if states.is_empty() {
            break;
        }
        let mut next: Vec<(PartialSolution, Option<u32>)> =
            states.iter().inspect(|_| watch.check()).map(|&state| (state, None)).collect();
        for (offer, step) in departures(part) {
            fuel.burn(2 * states.len())?;
            for state in states.iter().filter(|state| state.regret + step.regret(price) <= affordable) {
                watch.check();
                let (surplus, regret) = (state.surplus + step.gain, state.regret + step.regret(price));
                next.push((PartialSolution { surplus, regret, last: state.last }, Some(offer as u32)));
            }
        }
        watch.sort_by_key(&mut next, |(state, _)| (Reverse(state.surplus), state.regret));
        next.dedup_by(|(state, _), (richer, _)| {
            watch.check();
            shortfall(state) >= shortfall(richer)
        });
        states.clear();
        for (mut state, offer) in next {
            watch.check();
            if let Some(offer) = offer {
                taken.push((state.last, part as u32, offer));
                state.last = Some(taken.len() as u32 - 1);
            }
            if state.surplus >= 0 && shortfall(&state) < shortfall(&best) {
                best = state;
            }
            states.push(state);
        }
    }
    while let Some((earlier, part, offer)) = best.last.map(|last| taken[last as usize]) {
        chosen[part as usize] = offer as usize;
        best.last = earlier;
    }
    Ok(())
}

fn gcd(mut a: i128, mut b: i128) -> i128 {
    while b != 0 {
        (a, b) = (b, a % b);
    }
    a.abs()
}
