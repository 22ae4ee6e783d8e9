//! Whether a function's code may run.

use berth_metadata_state::State;
use berth_metadata_state::cluster::signers;
use berth_metadata_state::function::catalog;
use berth_metadata_state::record::{Attached, version_name};
use berth_types::function::Step;
use berth_types::{ErrorKind, Result};

#[derive(Clone, Copy)]
pub struct Trust {
    /// Code may run though no trusted key has signed it.
    pub allow_unsigned: bool,
}

impl Trust {
    /// Checks that the code of `steps` may still run. Decoding a stored piece never asks this, so
    /// data stays readable after its codec's signer has lost trust.
    pub fn require(self, state: &State, steps: &[Step]) -> Result<()> {
        for Step { name, code, .. } in steps {
            if let Some(hash) = code
                && !self.allow_unsigned
                && signers::of_code(
                    state.cluster(),
                    &catalog::code(state.lockers(), &version_name(name, *hash))?,
                )?
                .is_none()
            {
                return Err(ErrorKind::Denied.because(format!(
                    "function {name} is not signed by a key that is trusted now: add it again with a signature"
                )));
            }
        }
        Ok(())
    }

    /// The code that an attached function names at present, if that may run.
    pub fn resolve(self, state: &State, attached: &Attached) -> Result<Step> {
        let step = catalog::resolve(state.lockers(), attached)?;
        self.require(state, std::slice::from_ref(&step))?;
        Ok(step)
    }
}
