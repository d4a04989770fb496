/* A made-up Modbus RTU device, unit 1, served by libmodbus on the serial port that is named.
 *
 * Holding register N starts as 1000 + N, for N under 100. Writing register 99 makes the next reply to a read of
 * register 10 late by that many milliseconds. Each write is printed. */
#include <modbus/modbus.h>
#include <stdio.h>
#include <unistd.h>

int main(int count, char **arguments) {
    modbus_t *line = count == 2 ? modbus_new_rtu(arguments[1], 9600, 'N', 8, 1) : NULL;
    modbus_mapping_t *map = modbus_mapping_new(8, 8, 100, 100);
    if (!line || modbus_set_slave(line, 1) || modbus_connect(line)) return 1;
    for (int at = 0; at < 99; at++) map->tab_registers[at] = 1000 + at;
    setbuf(stdout, NULL);
    puts("ready");
    for (pid_t parent = getppid(); getppid() == parent;) {
        uint8_t request[MODBUS_RTU_MAX_ADU_LENGTH];
        int length = modbus_receive(line, request);
        if (length <= 0) {
            usleep(1000);
            continue;
        }
        int function = request[1], address = request[2] << 8 | request[3];
        if (function == 3 && address == 10) {
            usleep(1000 * map->tab_registers[99]);
            map->tab_registers[99] = 0;
        }
        modbus_reply(line, request, length, map);
        if (function == 6 && address < 100) printf("%d=%d\n", address, map->tab_registers[address]);
    }
    return 0;
}
