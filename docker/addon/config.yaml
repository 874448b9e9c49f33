name: edge-agent
version: 0.1.0
slug: edge_agent
description: What runs in your home, what it uses, and alerts, from the meter that you have
arch: [aarch64, amd64]
startup: application
homeassistant_api: true
services: ["mqtt:want"]
ingress: true
ingress_port: 8099
panel_icon: mdi:home-lightning-bolt
panel_title: Appliances
options: {}
schema:
  grid: str?
  solar: str?
  battery: str?
  per_kwh: float?
  currency: str?
