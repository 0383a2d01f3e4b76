//! Users and their roles.

use serde::{Deserialize, Serialize};

use crate::scram::Verifier;

/// What a user may do. Each role includes those before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Role {
    /// May run queries, and see the status and metrics.
    Read,
    /// May also change rows and the schema.
    Write,
    /// May also manage users, backups and the cluster.
    Admin,
}

impl Role {
    /// The role with this name, in any case.
    pub fn named(name: &str) -> Option<Self> {
        [Self::Read, Self::Write, Self::Admin].into_iter().find(|role| role.name().eq_ignore_ascii_case(name))
    }

    pub fn name(self) -> &'static str {
        ["read", "write", "admin"][self as usize]
    }
}

/// A user who can log in. Field names are part of the stored format.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct User {
    pub name: String,
    pub role: Role,
    pub verifier: Verifier,
}
