//! The columns and JSON fields of functions, their attachments and their signers.

use berth_client::{Attachment, FunctionInfo, Signer, Trigger};
use serde_json::{Value, json};

use super::{Column, Record};
use crate::units::{show_size, show_time};

impl Record for FunctionInfo {
    const COLUMNS: &[Column<Self>] = &[
        ("name", |info| info.name.clone()),
        ("hash", |info| format!("{:.12}", info.hash)),
        ("version", |info| if info.current { "current" } else { "old" }.into()),
        ("scope", |info| info.scope.to_string()),
        ("size", |info| show_size(info.size)),
        ("signer", |info| info.signer.clone().unwrap_or_else(|| "none".into())),
        ("added", |info| show_time(info.added_unix_ms)),
    ];

    fn json(&self) -> Value {
        json!({
            "name": self.name,
            "hash": self.hash,
            "current": self.current,
            "scope": self.scope.to_string(),
            "size": self.size,
            "signer": self.signer,
            "added_unix_ms": self.added_unix_ms,
        })
    }
}

impl Record for Attachment {
    const COLUMNS: &[Column<Self>] = &[
        ("function", |attached| attached.call.function.clone()),
        ("runs", |attached| attached.trigger.to_string()),
        ("arguments", |attached| attached.call.args.join(" ")),
    ];

    fn json(&self) -> Value {
        let (on, every_ms) = match self.trigger {
            Trigger::Every(period) => ("timer", Some(period.as_millis() as u64)),
            Trigger::Write => ("write", None),
            _ => ("read", None),
        };
        json!({
            "function": self.call.function,
            "args": self.call.args,
            "on": on,
            "every_ms": every_ms,
        })
    }
}

impl Record for Signer {
    const COLUMNS: &[Column<Self>] = &[
        ("name", |signer| signer.name.clone()),
        ("public key", |signer| hex::encode(signer.public_key)),
    ];

    fn json(&self) -> Value {
        json!({ "name": self.name, "public_key": hex::encode(self.public_key) })
    }
}
