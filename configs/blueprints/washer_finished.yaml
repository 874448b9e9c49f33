blueprint:
  name: The washer has finished
  description: Says so when edge-agent sees an appliance's run end. It works for any appliance.
  domain: automation
  input:
    finished:
      name: The appliance's "finished" event
      selector:
        entity:
          filter: {domain: event, integration: mqtt}
    actions:
      name: What to do
      description: "`summary` holds the sentence."
      default:
        - action: persistent_notification.create
          data: {title: Finished, message: "{{ summary }}"}
      selector:
        action:

mode: queued
triggers:
  - trigger: state
    entity_id: !input finished
    not_from: unavailable
    not_to: [unavailable, unknown]
variables:
  summary: "{{ trigger.to_state.attributes.get('summary') }}"
conditions:
  - "{{ trigger.from_state is not none }}"
actions: !input actions
