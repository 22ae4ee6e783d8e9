//! The table of steps from which a random test draws.

use std::collections::BTreeSet;

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;

pub struct Step<Take> {
    pub name: &'static str,
    pub weight: u32,
    /// Takes the step, and says whether it had its effect.
    pub take: Take,
}

/// Makes a table of the methods of the caller's `Run`, each after its weight.
macro_rules! steps {
    ($($weight:literal $name:ident,)+) => {
        &[$(Step { name: stringify!($name), weight: $weight, take: Run::$name }),+]
    };
}
pub(super) use steps;

/// Draws steps, and knows which have never had their effect.
pub struct Draw<Take: 'static> {
    table: &'static [Step<Take>],
    without_effect: BTreeSet<&'static str>,
}

impl<Take> Draw<Take> {
    pub fn from_table(table: &'static [Step<Take>]) -> Self {
        Self { table, without_effect: table.iter().map(|step| step.name).collect() }
    }

    pub fn any(&self, rng: &mut StdRng) -> &'static Step<Take> {
        self.table.choose_weighted(rng, |step| step.weight).unwrap()
    }

    pub fn note_effect(&mut self, step: &Step<Take>) {
        self.without_effect.remove(step.name);
    }

    pub fn assert_each_had_its_effect(self) {
        let Self { without_effect, .. } = self;
        assert!(without_effect.is_empty(), "these steps never succeeded: {without_effect:?}");
    }
}
