//! Adding, changing and removing users.

use windrow_access::{Authenticator, PASSWORD_BYTES_MAX};
use windrow_catalog::definition::check_name;
use windrow_catalog::scram::Verifier;
use windrow_catalog::{Object, ObjectId, Role, Schema, User};
use windrow_cluster::Catalog;
use windrow_codec::text::quoted;
use windrow_codec::{Error, Result, SqlState};
use windrow_formats::postgres::USER;

use crate::define::redefine;

const USERS_MAX: usize = 10_000;

fn invalid(cause: impl std::fmt::Display) -> Error {
    SqlState::INVALID_PARAMETER.error(cause)
}

fn find(schema: &Schema, name: &str) -> Result<(ObjectId, User)> {
    if name == USER {
        return Err(invalid(format_args!("user {USER} is always an admin, and has each node's WINDROW_PASSWORD")));
    }
    let found = schema.objects.iter().find_map(|(id, object)| match object {
        Object::User(user) if user.name == name => Some((*id, user.clone())),
        _ => None,
    });
    found.ok_or_else(|| SqlState::UNDEFINED_OBJECT.error(format_args!("user {} does not exist", quoted(name))))
}

/// Adds or changes a user. An existing user keeps the role or password that is not given.
pub async fn put_user(
    catalog: &Catalog,
    authenticator: &Authenticator,
    name: &str,
    role: Option<Role>,
    password: Option<&str>,
    is_new: bool,
) -> Result<()> {
    if !authenticator.has_password() {
        return Err(
            SqlState::NOT_NOW.error("users need a password for the default user; set WINDROW_PASSWORD on every node")
        );
    }
    check_name(name).map_err(|error| invalid(error.message()))?;
    if name.contains(':') || password.is_some_and(|password| password.len() > PASSWORD_BYTES_MAX) {
        return Err(invalid(format_args!("a name has no colon, and a password at most {PASSWORD_BYTES_MAX} bytes")));
    }
    let verifier = windrow_common::blocking::in_place(|| password.map(Verifier::new));
    redefine(catalog, |schema| {
        let (id, user) = match (find(schema, name), role.zip(verifier.clone())) {
            (Ok(_), _) if is_new => return Err(invalid(format_args!("user {} already exists", quoted(name)))),
            (Ok((id, old)), _) => {
                (id, User { role: role.unwrap_or(old.role), verifier: verifier.clone().unwrap_or(old.verifier), ..old })
            }
            (Err(error), _) if !is_new || name == USER => return Err(error),
            (_, None) => return Err(invalid("a new user needs a role and a password")),
            _ if schema.objects.values().filter(|it| matches!(it, Object::User(_))).count() >= USERS_MAX => {
                return Err(invalid(format_args!("a cluster has at most {USERS_MAX} users")));
            }
            (_, Some((role, verifier))) => (schema.new_id(), User { name: name.into(), role, verifier }),
        };
        schema.objects.insert(id, Object::User(user));
        Ok(())
    })
    .await
}

pub async fn remove_user(catalog: &Catalog, name: &str) -> Result<()> {
    redefine(catalog, |schema| find(schema, name).map(|(id, _)| drop(schema.objects.remove(&id)))).await
}
