apiVersion: v2
name: homeward
description: The nodes of one region of Homeward, a multi-region session router
type: application
version: 0.1.0
appVersion: 0.1.0
kubeVersion: ">=1.27.0-0"
keywords: [sessions, multi-region, failover]
