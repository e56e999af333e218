apiVersion: v2
name: zklock
description: ZooKeeper locks for pods, so that exactly one does the leader-only work
type: application
version: 0.2.0
appVersion: 0.2.0
kubeVersion: ">=1.33.0-0"
keywords: [zookeeper, lock, leader-election]
annotations:
  artifacthub.io/license: Apache-2.0
