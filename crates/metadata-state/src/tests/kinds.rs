//! The changes that each kind of object takes.

use berth_types::attribute::{AttributeEdit, Target};
use berth_types::collection::MemberAction;
use berth_types::function::{FUNCTIONS_LOCKER, Scope, TENANT_ATTRIBUTE};
use berth_types::table::RowGroupSummary;

use super::*;
use crate::object::attributes;

fn function() -> Subject {
    Subject { locker: FUNCTIONS_LOCKER.into(), ..subject("f") }
}

fn remove_tenant() -> AttributeEdit {
    AttributeEdit { remove: vec![TENANT_ATTRIBUTE.into()], set: Attributes::new() }
}

impl World {
    /// Adds the function `f`, which only one tenant may run.
    fn add_function(&mut self) {
        let create =
            change::CreateLocker { name: FUNCTIONS_LOCKER.into(), options: LockerOptions::new() };
        self.change_with::<LockerInfo>(create.into(), Some(LeaderInput::DefaultReplicas(1)))
            .unwrap();
        let put = change::Put {
            subject: function(),
            draft: None,
            pieces: Vec::new(),
            attributes: Attributes::new().with(TENANT_ATTRIBUTE, "ana"),
            s3: None,
            schema: None,
        };
        let code = Code {
            hash: [1; 32].into(),
            scope: Scope::Object,
            signer: None,
            limits: Default::default(),
        };
        self.change_with::<ObjectInfo>(put.into(), Some(LeaderInput::Code(code))).unwrap();
    }

    fn function_has_tenant(&self) -> bool {
        let target = Target::Object(FUNCTIONS_LOCKER.into(), "f".into());
        let stored = attributes::get(self.state().lockers(), &Caller::Admin, target).unwrap();
        stored.get(&TENANT_ATTRIBUTE.into()).is_some()
    }
}

#[test]
fn a_function_takes_no_change_but_a_put_of_checked_code() {
    let mut world = World::new();
    world.add_function();
    let target = Target::Object(FUNCTIONS_LOCKER.into(), "f".into());
    let changes: [Change; _] = [
        change::Stage { subject: function(), draft: None, pieces: Vec::new() }.into(),
        change::Splice { subject: function(), offset: None, pieces: Vec::new() }.into(),
        change::Truncate { subject: function(), size: 1 }.into(),
        change::Relabel { subject: function(), headers: None, tags: None }.into(),
        change::EditAttributes { target, edit: remove_tenant() }.into(),
    ];
    for change in changes {
        let refusal = world.change::<()>(change.clone()).unwrap_err();
        assert!(
            refusal.to_string().contains("holds the cluster's functions"),
            "{change:?}: {refusal}"
        );
    }
}

#[test]
fn from_version_2_a_list_cannot_edit_the_attributes_of_a_function() {
    for (version, is_refused) in [(FormatVersion::FIRST, false), (FormatVersion(2), true)] {
        let mut world = World::founded_at(version);
        world.add_function();
        let name = CollectionName {
            locker: FUNCTIONS_LOCKER.into(),
            kind: CollectionKind::List,
            name: "list".into(),
        };
        world
            .change::<(CollectionInfo, bool)>(change::GetOrCreateCollection { name }.into())
            .unwrap();
        let insert = change::ListInsert {
            locker: FUNCTIONS_LOCKER.into(),
            list: "list".into(),
            objects: vec!["f".into()],
        };
        assert_eq!(world.change(insert.into()), Ok(1));

        let edit = change::EachMember {
            locker: FUNCTIONS_LOCKER.into(),
            list: "list".into(),
            action: MemberAction::Edit(remove_tenant()),
            cursor: None,
        };
        let outcome = world.change::<(u64, Option<()>)>(edit.into()).map_err(|error| error.kind());
        assert_eq!(outcome, if is_refused { Err(ErrorKind::Invalid) } else { Ok((1, None)) });
        assert_eq!(world.function_has_tenant(), is_refused, "version {version}");
    }
}

#[test]
fn a_table_takes_no_splice_until_bytes_have_replaced_it() {
    let mut world = World::new();
    world.put_table(&[Some(RowGroupSummary::default())]).unwrap();
    let refusal = world.splice("t", None, b"x").unwrap_err();
    assert!(refusal.to_string().contains("is a table"), "{refusal}");
    assert_eq!(world.put("t", b"bytes").unwrap().records, None);
    world.splice("t", None, b"!").unwrap();
    assert_eq!(world.get("t").unwrap(), b"bytes!");
}
