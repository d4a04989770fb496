"""The controller of any number of devices, over Modbus, BACnet and MQTT, as one file describes them."""
