//! Users and their roles.

use serde::{Deserialize, Serialize};

use crate::scram::Verifier;

/// Each may do all that those before it may.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Role {
    /// Queries, and the view inside
    Read,
    /// Also changes to rows and to the schema
    Write,
    /// Also users, backups and the cluster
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

/// Field names are part of the stored format.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct User {
    pub name: String,
    pub role: Role,
    pub verifier: Verifier,
}
