//! Objects with unknown loads arrive one by one, and each is placed on one of four disks.
//!
//! An object's access rate and request cost are exponential, with means of 2 a minute and 20 ms.
//! After 5,000 objects every object's are drawn anew, and 4,000 more arrive. The first 5,000 load
//! the disks to 83%, so 9,000 such would overload them under any rule: the second workload's rates
//! are scaled to end at the same 83%.

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::load::{Load, Newcomers, Window, rank};

/// How many disks there are.
pub const DISKS: usize = 4;
/// The objects before the workload changes.
pub const FIRST: usize = 5000;
/// The objects after it.
pub const SECOND: usize = 4000;
const RATE: f64 = 2.0 / 60.0;
const COST: f64 = 0.020;
const WINDOW_SECONDS: f64 = 20.0 * 60.0;

/// How a disk is chosen.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Rule {
    /// By chance.
    Random,
    /// By the least response time that the windows show.
    Uncharged,
    /// As Berth does: the same, with the mean load charged for each object too new to show.
    Charged,
}

fn exponential(rng: &mut StdRng, mean: f64) -> f64 {
    -mean * (1.0 - rng.random::<f64>()).ln()
}

/// What a disk serves in `seconds` under `load`: Poisson arrivals, so its sums vary about their
/// means. Drawing that noise at once spares drawing 45 million requests.
fn serve(rng: &mut StdRng, load: Load, seconds: f64) -> Load {
    let mut normal = || (0..12).map(|_| rng.random::<f64>()).sum::<f64>() - 6.0;
    let mut vary = |sum: f64, spread: f64| {
        (sum * seconds * (1.0 + normal() * (spread / (load.rate * seconds).max(1.0)).sqrt()))
            .max(0.0)
    };
    // E[x²]/E[x]² is 2 for an exponential cost, and 6 for its square.
    Load {
        rate: vary(load.rate, 1.0),
        sizes: vary(load.sizes, 2.0),
        squares: vary(load.squares, 6.0),
    }
}

/// The disks' true loads after each object, when one arrives every `interval` seconds.
pub fn run(rule: Rule, interval: f64, seed: u64) -> Vec<[Load; DISKS]> {
    // The objects are the same under each rule.
    let mut objects = StdRng::seed_from_u64(seed);
    let mut rng = StdRng::seed_from_u64(!seed);
    let mut draw =
        |rate| Load::of(exponential(&mut objects, rate), exponential(&mut objects, COST));
    let mut truth = [Load::default(); DISKS];
    let mut counts = [0; DISKS];
    let mut windows = [Window::default(); DISKS];
    let mut newcomers = [Newcomers::default(); DISKS];
    let mut history = Vec::new();
    let mut rate = RATE;
    for placed in 0..FIRST + SECOND {
        let now = placed as f64 * interval;
        if placed == FIRST {
            rate *= FIRST as f64 / (FIRST + SECOND) as f64;
            truth = counts.map(|count| (0..count).map(|_| draw(rate)).sum());
        }
        for (window, load) in windows.iter_mut().zip(truth) {
            window.record(now, WINDOW_SECONDS, serve(&mut rng, load, interval));
        }
        let seen = windows.map(|window| window.load(now, WINDOW_SECONDS));
        let unseen = newcomers.map(|newcomers| newcomers.count(now, WINDOW_SECONDS));
        let shown = placed as f64 - unseen.iter().sum::<f64>();
        // Until some object has a history, any guess serves to spread them by number.
        let mean = if shown < 1.0 {
            Load::of(0.01, 0.01)
        } else {
            seen.into_iter().sum::<Load>() * (1.0 / shown)
        };
        let ranks: [_; DISKS] = std::array::from_fn(|disk| match rule {
            Rule::Random => (false, rng.random()),
            Rule::Uncharged => rank(seen[disk], 0.0, Load::default()),
            Rule::Charged => rank(seen[disk], unseen[disk], mean),
        });
        let best =
            (1..DISKS).fold(0, |best, disk| if ranks[disk] < ranks[best] { disk } else { best });
        truth[best] = truth[best] + draw(rate);
        counts[best] += 1;
        newcomers[best].add(now, WINDOW_SECONDS);
        history.push(truth);
    }
    history
}

/// The slowest disk's response time less the fastest's, in seconds.
pub fn spread(loads: &[Load; DISKS]) -> f64 {
    let times = loads.map(Load::response_seconds);
    times.into_iter().fold(0.0, f64::max) - times.into_iter().fold(f64::MAX, f64::min)
}
