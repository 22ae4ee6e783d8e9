//! Changes to what is attached, and to whose code is trusted.

use berth_types::attribute::Target;
use berth_types::function::{Call, PublicKey, Trigger};
use minicbor::{Decode, Encode};

/// Attaches functions, with `alone` in place of all others. The leader takes `calls` out, and logs
/// them with their secret arguments sealed.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Attach {
    #[n(0)]
    pub target: Target,
    #[n(1)]
    pub calls: Vec<(Call, Trigger)>,
    #[n(2)]
    pub alone: bool,
}

/// Detaches the function of this name.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Detach {
    #[n(0)]
    pub target: Target,
    #[n(1)]
    pub function: String,
}

/// Trusts a signer's key under `name`, or stops trusting that signer if there is no key.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Trust {
    #[n(0)]
    pub name: String,
    #[n(1)]
    pub key: Option<PublicKey>,
}
