//! What a user of the mount sees, with real tools. Most tests run on a local store and on etcd.

#[path = "../support/etcd.rs"]
mod cluster;
#[path = "../support/mod.rs"]
mod support;

/// Makes two tests of each function that takes a `Store`.
macro_rules! on_both_stores {
    ($($name:ident),* $(,)?) => {
        mod local {
            $(#[test] fn $name() { super::$name(crate::site::Store::Local) })*
        }
        mod etcd {
            $(#[test] fn $name() { super::$name(crate::site::Store::Etcd) })*
        }
    };
}

mod commits;
mod editors;
mod encodings;
mod folders;
mod history;
mod keys;
mod real_input;
mod requests;
mod schemas;
mod scratch_files;
mod site;
mod trees;
mod views;
