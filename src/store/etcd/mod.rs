//! A store in etcd.
